"""Sums of exponentials stay right under XLA, where the logits are huge products."""

import numpy as np
import tensorflow as tf
from scipy import special
from support import xla

from sionna_afdm import kernels


def test_softmax_and_logsumexp_are_scipys(rng):
    a, b = rng.normal(size=(4, 256)).astype("f"), np.logspace(0, 25, 256, dtype="f")
    both = xla(lambda a, b: (kernels.softmax(a * b, 0), kernels.logsumexp(a * b, 0)))
    weights, sums = both(tf.constant(a), tf.constant(b))
    np.testing.assert_allclose(weights, special.softmax(a * b, 0), atol=1e-5)
    np.testing.assert_allclose(sums, special.logsumexp(a * b, 0), rtol=1e-5, atol=1e-5)
