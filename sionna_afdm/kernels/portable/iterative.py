"""The MMSE estimate and its error variance by conjugate gradients, as in ``long_frames``.

**The estimate.** Let g be the residual of ``Ψ s = Hᴴ r``. No eigenvalue of Ψ is below ``no``, so s
is within ``‖g‖ / no`` of the solution. The iteration stops when the square of that bound has fallen
to ``_MOST_EXCESS`` times the squared error of the exact MMSE. So s is less than 0.01 dB worse than
the solution. If ``no`` is close to the rounding errors in g, the residual is computed again from s,
and the iteration continues.

**The error variance** is the mean of the diagonal of ``no Ψ⁻¹``. The preconditioner P gives a first
value, which misses the deep nulls that drift through the band. The missing part is the mean of
``zᴴ no (Ψ⁻¹ - P) z`` over random vectors z, called probes (Hutchinson, 1990). Probes are added
until the standard deviation is ``_MOST_SPREAD`` times the result. Each probe is solved until its
bias is below ``_MOST_BIAS``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop, pad_last_axis
from sionna_afdm.kernels.portable import fourier
from sionna_afdm.kernels.portable.convolution import DenseChannel, FftChannel
from sionna_afdm.kernels.portable.numbers import scale, tiny
from sionna_afdm.kernels.portable.preconditioner import Preconditioner

_MOST_EXCESS, _MOST_BIAS, _MOST_SPREAD = 0.0014, 0.01, 0.05
MOST_PROBES = 16
#: If ``no`` is below this many rounding errors, the residual is computed a second time.
_LEAST_NOISE = 4096
Map = Callable[[tf.Tensor], tf.Tensor]
Tensors = tuple[tf.Tensor, ...]


def _dots(u: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
    """``Re(uᴴ v)`` for each stream: ``[B, tx]``."""
    return tf.reduce_sum(tf.math.real(tf.math.conj(u) * v), 2)


def _dot(u: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(_dots(u, v), 1)


def _times(x: tf.Tensor, factors: tf.Tensor) -> tf.Tensor:
    return scale(x, factors[:, None, None])


class _System:
    """The matrix Ψ times the preconditioner's ``scale``, acting on signals ``[B, tx, N]``.

    ``keep_data`` projects the signals onto the data symbols.
    """

    def __init__(
        self,
        channel: DenseChannel | FftChannel,
        inverse: Preconditioner,
        wrap: tf.Tensor | None,
        keep_data: Map,
        most_steps: int,
    ) -> None:
        self.channel, self.inverse, self._wrap = channel, inverse, wrap
        self.keep_data, self._most_steps = keep_data, most_steps

    def match(self, r: tf.Tensor) -> tf.Tensor:
        """``Hᴴ r``."""
        s, q, n = self.channel.adjoint(r), self.channel.q, self.inverse.n
        if self._wrap is None:
            return s[..., q : q + n]
        return s[..., q:] + pad_last_axis(s[..., :q] * tf.math.conj(self._wrap[:q]), before=n - q)

    def echoes(self, s: tf.Tensor) -> tf.Tensor:
        """``H s``."""
        q, n = self.channel.q, self.inverse.n
        if self._wrap is None:
            sent = pad_last_axis(s, before=q, after=self.channel.num_rows - n)
        else:
            sent = tf.concat([s[..., n - q :] * self._wrap[:q], s], 2)
        return self.channel.apply(sent)

    def _times_psi(self, s: tf.Tensor) -> tf.Tensor:
        gram = self.match(self.echoes(s))
        return _times(gram, self.inverse.scale) + _times(s, self.inverse.no)

    def precondition(self, g: tf.Tensor) -> tf.Tensor:
        """``P g``."""
        return self.keep_data(self.inverse.apply(g))

    def solve(self, b: tf.Tensor, enough: tf.Tensor, steps: tf.Tensor) -> Tensors:
        """Solve ``Ψ x = b``.

        Return x and each frame's ``steps`` so far, or -1 if it is unsolved.
        """

        def is_open(g: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
            return (_dot(g, g) > enough) & (steps >= 0) & (steps < self._most_steps)

        def step(
            x: tf.Tensor, g: tf.Tensor, direction: tf.Tensor, previous: tf.Tensor, steps: tf.Tensor
        ) -> Tensors:
            goes_on, z = is_open(g, steps), self.precondition(g)
            progress = _dot(g, z)
            direction = z + _times(direction, tf.math.divide_no_nan(progress, previous))
            image = self._times_psi(direction)
            length = tf.math.divide_no_nan(progress, _dot(direction, image))
            new = x + _times(direction, length), self.keep_data(g - _times(image, length))
            x, g = (tf.where(goes_on[:, None, None], *y) for y in zip(new, (x, g), strict=True))
            return x, g, direction, progress, steps + tf.cast(goes_on, steps.dtype)

        def any_is_open(*state: tf.Tensor) -> tf.Tensor:
            return tf.reduce_any(is_open(state[1], state[4]))

        start = (tf.zeros_like(b), b, tf.zeros_like(b), tf.zeros_like(steps), steps)
        x, g, _, _, steps = loop(step, start, self._most_steps, any_is_open)
        return x, tf.where(_dot(g, g) <= enough, steps, -1)


def _yardstick(errors: tf.Tensor, num_data: int) -> tf.Tensor:
    """The scale for tolerances on the error variance: ``num_data · error · (1 - error)``.

    At a low SNR, the accuracy of the gain ``1 - error`` matters more than that of the error.
    """
    return num_data * errors * tf.maximum(1 - errors, np.finfo(errors.dtype.as_numpy_dtype).eps)


def _measure_errors(system: _System, chips: tf.Tensor, num_data: int, most_probes: int) -> Tensors:
    """The errors ``[B, tx]``, and the steps."""
    local, no, n = system.inverse.errors, system.inverse.no, system.inverse.n
    tx, enough = local.shape[1], _MOST_BIAS * tf.reduce_min(_yardstick(local, num_data), 1)

    def add_probe(
        index: tf.Tensor,
        is_open: tf.Tensor,
        errors: tf.Tensor,
        steps: tf.Tensor,
        *totals: tf.Tensor,
    ) -> Tensors:
        shifts = 1 + index * tx + tf.range(tx)[:, None]
        probe = system.keep_data((chips[:n] * tf.gather(chips, tf.range(n) + shifts))[None])
        probe = _times(probe, tf.cast(is_open, no.dtype))
        x, steps = system.solve(probe, enough, steps)
        missed = _times(x - system.precondition(probe), no)
        sums, variances = totals[0] + _dots(probe, missed), totals[1] + _dots(missed, missed)
        count = tf.cast(index + 1, no.dtype)
        found = tf.minimum(tf.maximum(local + sums / (count * num_data), local / 8), 1)
        errors = tf.where(is_open[:, None], found, errors)
        is_sure = tf.sqrt(variances) <= _MOST_SPREAD * count * _yardstick(errors, num_data)
        is_open &= ~tf.reduce_all(is_sure, 1) & (steps >= 0)
        return index + 1, is_open, errors, steps, sums, variances

    zeros = tf.zeros_like(local)
    state = (tf.constant(0), tf.ones_like(no, tf.bool), local, zeros[:, 0], zeros, zeros)
    if most_probes:
        state = loop(add_probe, state, most_probes, lambda _, is_open, *__: tf.reduce_any(is_open))
    return state[2], state[3]


def _set_up(
    operands: Tensors,
    n: int,
    cyclic: bool,
    stride: int,
    num_data: int,
    most_steps: int,
    **sizes: int,
) -> _System:
    """The system that both kernels' operands describe."""
    _, h, no, wrap, shapes, starts, instants, _, pre, is_data, *form = operands
    channel = FftChannel(h, *form, **sizes) if form else DenseChannel(h, **sizes)

    def transform(x: tf.Tensor, inverse: bool = False) -> tf.Tensor:
        flat, post = tf.reshape(x, [-1, n]), tf.ones_like(pre)
        (y,) = fourier.transform(flat, pre, post, stride=stride, inverse=inverse)
        return tf.reshape(y, [-1, sizes["tx"], n])

    def keep_data(s: tf.Tensor) -> tf.Tensor:
        return s if num_data == n else transform(scale(transform(s), is_data), inverse=True)

    inverse = Preconditioner(channel.rows(instants), no, shapes, starts, n)
    return _System(channel, inverse, wrap if cyclic else None, keep_data, most_steps)


def iterative_solve(*operands: tf.Tensor, **options: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """``Ψ⁻¹ b``, where ``b [B, tx N]`` is operand 7, and the steps ``[B]``, or -1 if unsolved.

    The iteration stops when the residual's energy is ``ε^1.5`` times the energy of b, where ε is
    the machine epsilon.
    """
    system, no, shape = _set_up(operands, **options), operands[2], operands[7].shape[1:]
    b = system.keep_data(tf.reshape(operands[7], [-1, options["tx"], options["n"]]))
    enough = _dot(b, b) * np.finfo(no.dtype.as_numpy_dtype).eps ** 1.5
    x, steps = system.solve(b, enough, tf.zeros_like(no))
    return tf.reshape(_times(x, system.inverse.scale), [-1, *shape]), steps


def iterative_mmse(*operands: tf.Tensor, most_probes: int, **options: Any) -> Tensors:
    """``Ψ⁻¹ Hᴴ r [B, tx N]``, each stream's mean error ``[B, tx]``, and the steps ``[B]``.

    The steps are -1 for a frame that was not solved.
    """
    r, no, chips = operands[0], operands[2], operands[7]
    names = ("n", "num_data", "rx", "tx", "offset", "rows")
    n, num_data, rx, tx, offset, rows = (options[name] for name in names)
    system = _set_up(operands, **options)
    inverse, keep_data = system.inverse, system.keep_data
    errors, steps = _measure_errors(system, chips, num_data, most_probes)

    r = tf.reshape(r, [-1, rx, r.shape[1] // rx])[..., offset : offset + rows]
    of_unit_symbols = tx * num_data * (1 - inverse.no) + rx * rows * inverse.no
    variance = inverse.scale * _dot(r, r) / (of_unit_symbols + tiny(no.dtype))
    least = tf.reduce_min(_yardstick(errors, num_data), 1)
    enough = _MOST_EXCESS * least * variance * inverse.no**2
    is_delicate = inverse.no < _LEAST_NOISE * np.finfo(no.dtype.as_numpy_dtype).eps

    def improve(s: tf.Tensor, steps: tf.Tensor, needs_pass: tf.Tensor) -> Tensors:
        matched = _times(system.match(r - system.echoes(s)), inverse.scale)
        residual = _times(keep_data(matched - _times(s, inverse.no)), tf.cast(needs_pass, no.dtype))
        change, steps = system.solve(residual, enough, steps)
        return s + change, steps, is_delicate

    start = (tf.repeat(tf.zeros_like(r[:, :1, :n]), tx, 1), steps, tf.ones_like(is_delicate))
    s, steps, _ = loop(improve, start, 2, lambda s, steps, needs_pass: tf.reduce_any(needs_pass))
    return tf.reshape(s, [-1, tx * n]), errors, steps
