"""The channel estimator's kernel, for either backend."""

import tensorflow as tf

from sionna_afdm.kernels.dispatch import Tensors, call_handler, run
from sionna_afdm.kernels.gradients import Pairs
from sionna_afdm.kernels.portable import bayes


def sparse_bayes(
    gram: tf.Tensor, matched: tf.Tensor, powers: tf.Tensor, solves: int
) -> tuple[tf.Tensor, ...]:
    """Estimate coefficients that come in groups of unknown power. See ``portable/bayes.py``."""
    n, groups, real = matched.shape[1], powers.shape[1], powers.dtype
    results = [([n], matched.dtype), ([(n // groups) ** 2], real), ([groups], real)]
    operands = gram, matched, powers
    rule = (_of_sparse_bayes, operands, solves)
    return run(bayes.sparse_bayes, operands, results, native_rule=rule, solves=solves)


def _of_sparse_bayes(upstream: Tensors, _: Tensors, operands: Tensors, solves: int) -> Pairs:
    results = [(x.shape[1:], x.dtype) for x in operands]
    found = call_handler("bayes_gradient", [*operands, *upstream], results, solves=solves)
    yield from zip(operands, found, strict=True)
