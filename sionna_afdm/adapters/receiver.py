"""The contracts of an estimator and a receiver: how each is called, and what it may return."""

import inspect
from typing import Any, NamedTuple

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.contracts import checked_output, name_of
from sionna_afdm.frame import Frame
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.inspection.signatures import accepted, parameters_of

_ESTIMATOR = (
    "an estimator asks for (r, no) -> h_hat, err_var, with complex h_hat [..., T, Q+1] and real "
    "err_var [..., T]. It may return h_hat alone, and gets the true taps if it takes h"
)
_RECEIVER = (
    "a receiver asks for (r, h, no) -> x_hat, no_eff, with complex x_hat [..., N] and real no_eff "
    "of that shape, or for one real tensor of LLRs [..., data symbols × bits a symbol]"
)


class Received(NamedTuple):
    """What a receiver is given, with one leading axis for the blocks."""

    r: tf.Tensor
    h: kernels.Taps | None
    no: tf.Tensor
    err_var: tf.Tensor | None = None


def estimate(estimator: Any, frame: Frame, received: Received) -> Received:
    """``received``, with the estimator's taps in place of the true ones."""
    r, taps, no, _ = received
    h = taps and taps.to_tensor()
    if h is None and "h" in parameters_of(estimator):
        raise ValueError(f"{name_of(estimator)} needs the true taps. Pass h.")
    result = call_part(estimator, r, no, **accepted(estimator, h=h))
    h_hat, err_var = (
        result if isinstance(result, tuple | list) and len(result) == 2 else (result, None)
    )
    shape = [*r.shape[:-1], *frame.tx_shape, frame.num_samples, None]
    h_hat = checked_output(h_hat, estimator, _ESTIMATOR, shape, r.dtype)
    if err_var is not None:
        err_var = checked_output(err_var, estimator, _ESTIMATOR, r.shape, no.dtype)
    return Received(r, kernels.Taps.of(h_hat), no, err_var)


def _takes_a_fourth_argument(receiver: Any) -> bool:
    """Whether the error variance has a place, though not by its name."""
    parameters = list(parameters_of(receiver).values())
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return True
    fourth = parameters[3] if len(parameters) > 3 else None
    is_required = fourth and fourth.default is fourth.empty and fourth.name != "prior"
    return bool(fourth and is_required and fourth.kind == inspect.Parameter.POSITIONAL_OR_KEYWORD)


def detect(
    receiver: Any, frame: Frame, bits_per_symbol: int, received: Received, prior: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor] | tf.Tensor:
    """The receiver's checked output: symbols and their variances, or LLRs."""
    r, taps, no, err_var = received
    h = taps and taps.to_tensor()
    options = accepted(receiver, err_var=err_var, prior=prior)
    extra = []
    if err_var is not None and "err_var" not in options and _takes_a_fourth_argument(receiver):
        extra = [err_var]
    result = call_part(receiver, r, h, no, *extra, **options)
    leading = [*r.shape[: -1 - len(frame.rx_shape)], *frame.tx_shape]
    if not isinstance(result, tuple | list) or len(result) != 2:
        size = frame.num_data_symbols * bits_per_symbol
        return checked_output(result, receiver, _RECEIVER, [*leading, size], no.dtype)
    x_hat, no_eff = result
    only_data = tuple(getattr(x_hat, "shape", ())[-1:]) == (frame.num_data_symbols,)
    size = frame.num_data_symbols if only_data else frame.num_subcarriers
    x_hat = checked_output(x_hat, receiver, _RECEIVER, [*leading, size], r.dtype)
    no_eff = tf.constant(no_eff, no.dtype) if isinstance(no_eff, float | int) else no_eff
    shape = tuple(getattr(no_eff, "shape", [0]))
    broadcasts = len(shape) <= x_hat.shape.rank and all(
        own in (1, full) for own, full in zip(shape[::-1], x_hat.shape[::-1], strict=False)
    )
    no_eff = checked_output(
        no_eff, receiver, _RECEIVER, shape if broadcasts else x_hat.shape, no.dtype
    )
    return x_hat, no_eff if no_eff.shape == x_hat.shape else tf.broadcast_to(
        no_eff, tf.shape(x_hat)
    )
