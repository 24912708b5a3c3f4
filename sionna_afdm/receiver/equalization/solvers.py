"""The MMSE's two solvers, and the choice between them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, require
from sionna_afdm.core.batch import update_selected
from sionna_afdm.frame import Frame
from sionna_afdm.kernels.gradients import fixed
from sionna_afdm.receiver.equalization import blockwise
from sionna_afdm.receiver.equalization.reception import Reception, take

#: Pairs of N and the band's width. ``"auto"`` takes the iterative solver if a frame reaches both
#: values of a pair. A long frame outgrows the processor's cache at a smaller width.
_ITERATIVE_FROM = ((512, 64), (4096, 32))
#: The Cholesky solver costs about as much as width² / 16 iterative steps. So a frame may take that
#: many steps, but its limit is never lower than this number.
_LEAST_STEPS = 400
#: Frames that an iteration leaves unsolved go to the Cholesky solver in groups of this
#: size. The native kernel needs enough frames to fill its SIMD lanes. The portable kernel gets few,
#: because XLA reserves its memory even if it does not run.
_FRAMES_AT_ONCE = {"native": 32, "portable": 2}
#: Beyond this N² times the band's width, each symbol's exact SINR takes seconds for any batch.
SLOW_WORK = 2**28
#: An error this many times the noise comes from a few nearly singular directions of the channel.
#: Where the channel moves, those reach only some of the symbols.
_MOST_EVEN_ENHANCEMENT = 8.0


class MMSEOptions(NamedTuple):
    """What a receiver asks of the MMSE.

    Attributes:
        exact: Each symbol's own error variance, in place of their mean.
        knows_zeros: Estimate only the data, and treat the symbols reserved for pilots as known.
        signs_only: The error variance may be rough.
        adapts: As ``exact``, but only in the frames whose symbols have very different errors.
    """

    exact: bool
    knows_zeros: bool = False
    signs_only: bool = False
    adapts: bool = False

    @classmethod
    def of(cls, sinr: str, frame: Frame) -> "MMSEOptions":
        """The options for a receiver's argument ``sinr``."""
        return cls(sinr == "exact", frame.has_reserved_symbols, adapts=sinr == "auto")


def _obstacle(frame: Frame, options: MMSEOptions, dtype: tf.DType) -> str | None:
    """The reason why the iterative solver cannot be used, or ``None`` if it can."""
    if frame.transform.keeps_frequencies:
        return None
    if options.exact:
        return "gives each symbol its own SINR only for OFDM. Use sinr='mean'"
    if options.knows_zeros and frame.transform.chirp_form(dtype) is None:
        return "takes pilots only with AFDM, OTFS and OFDM. Use one of those"
    return None


def checked_solver(solver: str, frame: Frame, options: MMSEOptions) -> str:
    """Check and return ``solver``. Refuse ``"iterative"`` if it cannot be used for this frame."""
    solver = checks.choice("solver", solver, ("auto", "cholesky", "iterative"))
    dtype = frame.transform.widest_type
    if frame.blocks is not None and not any(x.frame.pilots for x in frame.blocks.with_data or ()):
        options = options._replace(knows_zeros=False)  # No segment's solver gets known symbols.
    if solver == "iterative" and (obstacle := _obstacle(frame.block, options, dtype)):
        raise ValueError(f"the iterative solver {obstacle}, or solver='cholesky'.")
    return solver


def _width(rx: Reception) -> int:
    """The width of the band that the Cholesky solver factors. A prefix doubles it."""
    return int(rx.band.streams * rx.taps.shape[-1] * (2 if rx.band.cyclic else 1))


def _iterates(solver: str, rx: Reception, options: MMSEOptions) -> bool:
    if solver != "auto":
        return solver == "iterative"
    is_cheaper = any(rx.band.n >= n and _width(rx) >= width for n, width in _ITERATIVE_FROM)
    if not is_cheaper and rx.band.can_be_factored:
        return False
    is_slow = rx.band.n**2 * _width(rx) > SLOW_WORK
    if options.exact and not is_slow and rx.band.can_be_factored:
        return False  # Measuring each subcarrier's error would take longer than computing it.
    obstacle = _obstacle(rx.frame, options, rx.r.dtype)
    if obstacle and is_slow:
        checks.warn(
            "Cholesky's solver takes seconds or minutes for one batch of this size, and the "
            f"iterative solver {obstacle}, or solver='cholesky' to wait without this warning."
        )
    return not obstacle


def _factored(rx: Reception, options: MMSEOptions) -> tuple[tf.Tensor, tf.Tensor]:
    return rx.data_mmse(options.exact) if options.knows_zeros else rx.mmse(options.exact)


def _unknowns(rx: Reception, options: MMSEOptions) -> kernels.Unknowns:
    frame, n = rx.frame, rx.band.n
    needs_form = options.knows_zeros and not frame.transform.keeps_frequencies
    basis = frame.transform.chirp_form(rx.r.dtype) if needs_form else None
    mask = frame.data_mask if options.knows_zeros else np.ones(n)
    fourier = kernels.Basis(*[tf.ones([n], rx.r.dtype)] * 2)
    return kernels.Unknowns(basis or fourier, tf.constant(mask, rx.no.dtype), int(mask.sum()))


def solve_again(
    solver: Callable[[Reception], tuple[tf.Tensor, tf.Tensor]],
    rx: Reception,
    is_unsolved: tf.Tensor,
    results: tuple[tf.Tensor, tf.Tensor],
) -> tuple[tf.Tensor, tf.Tensor]:
    """The ``results``, which have one row per stream, with those of ``solver`` for some frames."""
    if tf.executing_eagerly() and not np.any(is_unsolved):
        return results

    def by_frame(values: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return [kernels.reshape(y, [-1, rx.band.streams, y.shape[1]]) for y in values]

    def of_frames(rows: tf.Tensor) -> list[tf.Tensor]:
        return by_frame(solver(take(rx, rows)))

    size = _FRAMES_AT_ONCE[kernels.get_backend()]
    updated = update_selected(of_frames, is_unsolved, by_frame(results), size)
    x, error = (kernels.reshape(y, [-1, y.shape[2]]) for y in updated)
    return x, error


def _iterated(
    rx: Reception, options: MMSEOptions, unknowns: kernels.Unknowns
) -> tuple[tf.Tensor, tf.Tensor]:
    """The samples and the errors. ``_factored`` runs for the frames that are left unsolved."""
    most_steps = int(np.clip(_width(rx) ** 2 // 16, _LEAST_STEPS, kernels.MOST_STEPS))
    calibrated = not options.signs_only and not options.exact
    solution = kernels.iterative_mmse(rx.system, unknowns, most_steps, calibrated)
    if options.exact and not options.signs_only:
        solution = kernels.with_subcarrier_errors(solution, rx.system, unknowns, most_steps)
    s, error, steps = solution
    if not rx.band.can_be_factored:
        message = (
            f"a frame was not solved in {most_steps:,} steps, and its band is too large to factor. "
            "Use a lower Eb/N0 or fewer transmit antennas, and look for NaN in the inputs."
        )
        return require(s, tf.reduce_all(steps >= 0), message), error

    def factored(part: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        x, errors = _factored(part, options)
        if errors.shape[1] != error.shape[1]:  # Only the signs are wanted.
            errors = tf.reduce_mean(errors, 1, keepdims=True)
        return rx.frame.transform.modulate(x), errors

    return solve_again(factored, rx, steps < 0, (s, error))


def exact_where_uneven(
    rx: Reception, results: tuple[tf.Tensor, tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """The ``results`` of ``rx.mmse``, with each symbol's own error where the mean misleads."""
    if rx.decisions_only or rx.band.n**2 * _width(rx) > SLOW_WORK:
        return results
    x, error = results
    largest = tf.reduce_max(tf.reshape(error, [-1, rx.band.streams * error.shape[1]]), 1)
    power = rx.taps.rough_power() / rx.band.streams
    is_uneven = largest * power > _MOST_EVEN_ENHANCEMENT * rx.no
    by_symbol = error + tf.zeros_like(x, error.dtype)

    def errors_of(frames: Reception, means: tf.Tensor) -> tf.Tensor:
        return solve_again(
            lambda part: part.mmse(exact=True), frames, is_uneven, (fixed(x), means)
        )[1]

    if tf.executing_eagerly():
        return x, errors_of(rx, by_symbol)
    # A loop would slow every gradient, so only the mean passes one on.
    means = fixed(by_symbol)
    return x, error * fixed(tf.math.divide_no_nan(errors_of(fixed(rx), means), means))


def mmse(rx: Reception, solver: str, options: MMSEOptions) -> tuple[tf.Tensor, tf.Tensor]:
    """What ``rx.mmse`` or ``rx.data_mmse`` returns, by this solver."""
    knows_zeros = options.knows_zeros and rx.frame.has_reserved_symbols
    # The signs do not depend on each symbol's own gain. They do depend on whether the known symbols
    # are used exactly.
    exact = options.exact and (knows_zeros or not options.signs_only)
    options = options._replace(exact=exact, knows_zeros=knows_zeros)

    def of_blocks(part: Reception, exact: bool) -> tuple[tf.Tensor, tf.Tensor]:
        adapts = options.adapts and rx.frame.blocks.are_independent  # type: ignore[union-attr]
        return mmse(part, solver, options._replace(exact=exact, adapts=adapts))

    if rx.band.blocks > 1:
        return blockwise.mmse(rx, of_blocks, options.exact, options.knows_zeros)
    if not _iterates(solver, rx, options):
        results = _factored(rx, options)
        return exact_where_uneven(rx, results) if options.adapts and not knows_zeros else results
    r, taps, no, band = kernels.fixed_system(rx.system)
    unknowns = _unknowns(rx, options)
    s, error = _iterated(Reception(r, taps.smallest(), no, band, rx.frame), options, unknowns)
    form = rx.frame.transform.chirp_form(s.dtype)
    found = s if form is None else kernels.transform(s, form)
    x, error = kernels.with_iterative_gradients(found, error, form, unknowns, rx.system)
    x = rx.frame.transform.demodulate(x) if form is None else x
    return x * rx.frame.data_mask if options.knows_zeros else x, error
