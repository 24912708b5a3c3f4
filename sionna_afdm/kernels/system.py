"""``r = H s + w`` as the equalizers' kernels take it.

The kernels take ``r [B, T]``, ``h [B, T, Q+1]`` and ``no [B]``. With antennas, they take
``r [B, rx, T]`` and ``h [B, rx, tx, T, Q+1]``. Sent samples and symbols have one row per stream, so
they have ``S = B tx`` rows.
"""

from collections.abc import Callable

import tensorflow as tf

from sionna_afdm.core import limits, pad_last_axis, reshape
from sionna_afdm.kernels.channels import propagate
from sionna_afdm.kernels.dispatch import Tensors
from sionna_afdm.kernels.forms import Band
from sionna_afdm.kernels.gradients import fixed
from sionna_afdm.kernels.precision import with_enough_precision
from sionna_afdm.kernels.taps import Taps

#: r, h, no and the band.
System = tuple[tf.Tensor, Taps, tf.Tensor, Band]


def fixed_system(system: System) -> System:
    """The same system, with no gradient."""
    r, h, no, band = system
    return fixed(r), fixed(h), fixed(no), fixed(band)


def by_pair(r: tf.Tensor, h: Taps, band: Band) -> tuple[tf.Tensor, Taps]:
    """Reshape ``r`` to one row per frame, and ``h`` to one row per pair of antennas."""
    if not band.antennas:
        return r, h
    return reshape(r, [-1, r.shape[1] * r.shape[2]]), h.merge_pairs()


def operands_of(r: tf.Tensor, h: Taps, no: tf.Tensor, band: Band) -> list[tf.Tensor | Taps]:
    """The first operands of the handlers that store the band."""
    limits.FACTORED_BAND.check("the size of the band, N times the taps times tx²,", band.size)
    return [*by_pair(r, h, band), no, band.wrap]


def solve_precisely(kernel: Callable[..., Tensors], system: System, *others: object) -> Tensors:
    """``kernel(system, *others)`` with no gradient, in the precision that the noise needs."""

    def of_parts(h: Taps, no: tf.Tensor, r: tf.Tensor, band: Band, *rest: object) -> Tensors:
        return kernel((r, h, no, band), *rest)

    r, h, no, band = fixed_system(system)
    return with_enough_precision(of_parts, h, no, r, band, *map(fixed, others), margin=band.margin)


def echoes(s: tf.Tensor, h: Taps, band: Band) -> tf.Tensor:
    """The noise-free received signal for the sent samples ``s [S, N]``, in the shape of ``r``."""
    q, samples = h.shape[-1] - 1, h.shape[-2]
    if band.cyclic:
        prefixed = tf.concat([s[:, band.n - q :] * band.wrap[:q], s], 1)
        sent = pad_last_axis(prefixed, before=band.offset - q)
    else:
        sent = pad_last_axis(s, after=samples - band.n)
    return propagate(tf.reshape(sent, [-1, *band.antennas[1:], samples]), h)
