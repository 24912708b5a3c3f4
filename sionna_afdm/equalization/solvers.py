"""The MMSE's two solvers, and the choice between them."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, limits
from sionna_afdm.core.batch import update_selected
from sionna_afdm.core.runtime import require
from sionna_afdm.equalization.reception import Reception, take
from sionna_afdm.frame import Frame

#: ``"auto"`` iterates from these N and widths of the band on. Long frames leave the cache sooner.
_ITERATIVE_FROM = ((512, 64), (16384, 32))
#: Cholesky's solver costs about width² / 16 steps. A frame gets that many, within these bounds.
_LEAST_STEPS, _MOST_STEPS = 400, 8000
#: Frames that are left unsolved go to Cholesky's solver in groups of this many.
_FRAMES_AT_ONCE = 32

_auto_may_iterate = contextvars.ContextVar("auto_may_iterate", default=True)


@contextlib.contextmanager
def auto_iterates(allowed: bool) -> Iterator[None]:
    """Unless ``allowed``, ``"auto"`` means ``"cholesky"`` in this block."""
    token = _auto_may_iterate.set(allowed)
    try:
        yield
    finally:
        _auto_may_iterate.reset(token)


def _obstacle(frame: Frame, exact: bool, knows_zeros: bool, dtype: tf.DType) -> str | None:
    """Why the iterative solver cannot serve, if so."""
    if frame.transform.keeps_frequencies:
        return None
    if exact:
        return "gives each symbol its own SINR only for OFDM. Use sinr='mean'"
    if knows_zeros and frame.transform.chirp_form(dtype) is None:
        return "takes pilots only with AFDM, OTFS and OFDM. Use one of those"
    return None


def checked_solver(solver: str, frame: Frame, exact: bool, knows_zeros: bool) -> str:
    """``solver``, unless it is ``"iterative"`` and cannot serve this frame."""
    solver = checks.choice("solver", solver, ("auto", "cholesky", "iterative"))
    dtype = frame.transform.widest_type
    if solver == "iterative" and (obstacle := _obstacle(frame, exact, knows_zeros, dtype)):
        raise ValueError(f"the iterative solver {obstacle}, or solver='cholesky'.")
    return solver


def _width(rx: Reception) -> int:
    """That of the band which Cholesky's solver factors. A prefix doubles it."""
    return int(rx.band.streams * rx.taps.shape[-1] * (2 if rx.band.cyclic else 1))


def _iterates(solver: str, rx: Reception, exact: bool, knows_zeros: bool) -> bool:
    if solver != "auto":
        return solver == "iterative"
    is_cheaper = any(rx.band.n >= n and _width(rx) >= width for n, width in _ITERATIVE_FROM)
    is_wanted = is_cheaper and _auto_may_iterate.get()
    return is_wanted and not _obstacle(rx.frame, exact, knows_zeros, rx.r.dtype)


def _factored(rx: Reception, exact: bool, knows_zeros: bool) -> tuple[tf.Tensor, tf.Tensor]:
    return rx.data_mmse(exact) if knows_zeros else rx.mmse(exact)


def _iterated(rx: Reception, exact: bool, knows_zeros: bool) -> tuple[tf.Tensor, tf.Tensor]:
    """``_factored``, which runs only for the frames that conjugate gradients leave unsolved."""
    frame, n, streams = rx.frame, rx.band.n, rx.band.streams
    basis = None if frame.transform.keeps_frequencies else frame.transform.chirp_form(rx.r.dtype)
    if basis is None or not knows_zeros:
        basis = kernels.Basis(*[tf.ones([n], rx.r.dtype)] * 2)
    mask = frame.data_mask if knows_zeros else np.ones(n)
    most_steps = int(np.clip(_width(rx) ** 2 // 16, _LEAST_STEPS, _MOST_STEPS))
    s, error, steps = kernels.iterative_mmse(rx.system, basis, mask, exact, most_steps)
    x = frame.transform.demodulate(s)
    x = x * mask if knows_zeros else x
    if n * rx.taps.shape[-1] * streams**2 > limits.FACTORED_BAND.most:
        message = (
            f"a frame was not solved in {most_steps:,} steps, and its band is too large to factor. "
            "Use a lower Eb/N0 or fewer transmit antennas, and look for NaN in the inputs."
        )
        return require(x, tf.reduce_all(steps >= 0), message), error

    def by_frame(results: Any) -> list[tf.Tensor]:
        return [kernels.reshape(y, [-1, streams, y.shape[1]]) for y in results]

    def factored(rows: tf.Tensor) -> list[tf.Tensor]:
        return by_frame(_factored(take(rx, rows), exact, knows_zeros))

    if tf.executing_eagerly() and np.all(steps.numpy() >= 0):
        return x, error
    x, error = update_selected(factored, steps < 0, by_frame((x, error)), _FRAMES_AT_ONCE)
    return kernels.reshape(x, [-1, n]), kernels.reshape(error, [-1, error.shape[2]])


def mmse(
    rx: Reception, solver: str, exact: bool, knows_zeros: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """``rx.mmse(exact)``, or ``rx.data_mmse(exact)`` if it ``knows_zeros``, by this solver."""
    if not _iterates(solver, rx, exact, knows_zeros):
        return _factored(rx, exact, knows_zeros)

    def reception(r: Any, no: Any, wrap: Any, *taps: tf.Tensor) -> Reception:
        band = rx.band._replace(wrap=wrap)
        return Reception(r, rx.taps.with_tensors(taps), no, band, rx.frame)

    def iterated(*inputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        copy = reception(*inputs)
        return _iterated(copy._replace(taps=copy.taps.smallest()), exact, knows_zeros)

    return kernels.with_gradient_of(
        lambda *inputs: _factored(reception(*inputs), exact, knows_zeros),
        iterated,
        [rx.r, rx.no, rx.band.wrap, *rx.taps.tensors()],
    )
