"""The layers between data symbols and samples, in the order of the signal path."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core import Batch, as_tensor, check_size, checked_output, guarded, register
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer

_CONTRACT = "ChirpPhases asks for choose(frame, x) -> complex phasors in the shape of x"


@register
class PhaseSelector(FrameLayer):
    """Choose the phases of each frame's data symbols, and apply them. Use it after the mapper.

    Input: complex ``[..., frame.num_data_symbols]``. Outputs: the rotated symbols, and the phasors
    by which they were multiplied. Give the phasors to the receiver as ``phases``, and divide an
    equalizer's estimates by them.

    >>> frame = afdm.Frame(afdm.OFDM(64), guard_length=0, phases=afdm.ChirpPhases(4))
    >>> x, phases = afdm.PhaseSelector(frame)(tf.ones(64))
    >>> bool(tf.reduce_max(abs(afdm.AFDMModulator(frame)(x))) < 3)  # Without them it is 8.
    True
    """

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.phases is None:
            raise ValueError("the frame has no phases. Use Frame(..., phases=ChirpPhases(8)).")
        self._choose = guarded(frame.phases.choose)

    def call(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Choose the phases and apply them. No gradient passes through the choice."""
        frame, item_rank = self.frame, 1 + len(self.frame.stream_shape)
        check_size("x", x, frame.num_data_symbols, "the data symbols", "Map that many per frame.")
        self._check_antennas("x", x, frame.stream_shape)
        batch, x = Batch(x, item_rank), self._complex(x)
        flat = tf.stop_gradient(batch.flatten(x, item_rank))
        chosen = self._choose(frame, flat)
        phases = checked_output(chosen, frame.phases, _CONTRACT, flat.shape, x.dtype)
        phases = tf.stop_gradient(batch.restore(phases))
        return x * phases, phases


@register
class PilotInserter(FrameLayer):
    """Place the data symbols around the frame's pilots and their zeros, or add the pilots to them.

    Input: complex ``[..., frame.num_data_symbols]``. Output: complex ``[..., N]``.

    >>> pilots = afdm.EmbeddedPilots(max_delay=1, max_doppler=0, energy=4)
    >>> frame = afdm.Frame(afdm.AFDM(5, max_doppler=0), guard_length=1, pilots=pilots)
    >>> afdm.PilotInserter(frame)([1, -1]).numpy().real
    array([ 0.,  2.,  0.,  1., -1.], dtype=float32)
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Insert the pilots."""
        frame = self.frame
        check_size("x", x, frame.num_data_symbols, "the data symbols", "Map that many per frame.")
        if frame.pilots is None:
            return self._complex(x)
        self._check_antennas("x", x, frame.stream_shape)
        return frame.insert_pilots(self._complex(x))


@register
class DataExtractor(FrameLayer):
    """Keep the data positions of an equalizer's ``x_hat`` or ``no_eff``.

    Input: real or complex ``[..., N]``. Output: ``[..., frame.num_data_symbols]``.

    A complex input is taken as a symbol estimate: the layer subtracts any superimposed pilots, and
    scales the result so that data symbols have unit energy. A real input is taken as a variance,
    and is scaled to match.
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Drop the pilots and their zeros."""
        frame = self.frame
        check_size("x", x, frame.num_subcarriers, "all symbols", "Pass the equalizer's output.")
        if x.dtype.is_complex and frame.has_superimposed_pilots:
            self._check_antennas("x", x, frame.stream_shape)
            x -= as_tensor(frame.pilot_symbols, x.dtype)
        if frame.data_power != 1:
            x *= frame.data_power ** (-0.5 if x.dtype.is_complex else -1)
        return tf.gather(x, frame.data_indices, axis=-1) if frame.has_reserved_symbols else x


class _Transform(FrameLayer):
    def _apply(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        batch, transform = Batch(x), self.frame.transform
        apply = transform.modulate if inverse else transform.demodulate
        return batch.restore(apply(batch.flatten(x)))


@register
class AFDMModulator(_Transform):
    """Turn symbols into samples, ``s = Aᴴ x``, with the frame's waveform.

    For AFDM, this is the inverse discrete affine Fourier transform (IDAFT), computed by FFT.

    Input: ``x``, complex ``[..., N]``. Output: complex ``[..., N]``.

    >>> frame = afdm.Frame(afdm.OFDM(4), guard_length=0)
    >>> afdm.AFDMModulator(frame)([2, 0, 0, 0]).numpy().real
    array([1., 1., 1., 1.], dtype=float32)
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Modulate."""
        fix = "Apply PilotInserter first." if self.frame.pilots else "Map N symbols per frame."
        return self._apply(self._symbols("x", x, fix), inverse=True)


@register
class AFDMDemodulator(_Transform):
    """Turn samples into symbols, ``y = A r``, with the frame's waveform.

    For AFDM, this is the discrete affine Fourier transform (DAFT), computed by FFT.

    Input: ``r``, complex ``[..., N]``. Output: complex ``[..., N]``. The equalizers already include
    this step.
    """

    def call(self, r: tf.Tensor) -> tf.Tensor:
        """Demodulate."""
        return self._apply(self._symbols("r", r, "Apply GuardRemover first."), inverse=False)


class _GuardAdder(FrameLayer):
    _guards: tuple[str, ...]

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.guard not in self._guards:
            raise ValueError(
                f"{type(self).__name__} does not fit a frame with guard={frame.guard!r}. Use "
                f"{'ZeroPadder' if frame.guard == 'zp' else 'Prefixer'}, or a frame with "
                f"guard={self._guards[0]!r}."
            )

    def call(self, s: tf.Tensor) -> tf.Tensor:
        """Add the guard."""
        return self.frame.add_guard(self._symbols("s", s, "Pass the modulator's output."))


@register
class ZeroPadder(_GuardAdder):
    """Append ``frame.guard_length`` zeros, in which the echoes of a frame die out.

    Input: ``s``, complex ``[..., N]``. Output: complex ``[..., T]``.

    >>> afdm.ZeroPadder(afdm.Frame(afdm.OFDM(2), "zp", 1))([1, 2]).numpy().real
    array([1., 2., 0.], dtype=float32)
    """

    _guards = ("zp",)


@register
class Prefixer(_GuardAdder):
    """Prepend the frame's prefix: ``s[n] = s[N + n] φ[n]`` for ``n = -L ... -1``.

    For ``"cpp"`` on AFDM, ``φ[n] = exp(-j2π c1 (N² + 2Nn))``. Otherwise ``φ[n] = 1``. L is
    ``frame.guard_length``.

    Input: ``s``, complex ``[..., N]``. Output: complex ``[..., T]``.

    >>> afdm.Prefixer(afdm.Frame(afdm.OFDM(2), "cp", 1))([1, 2]).numpy().real
    array([2., 1., 2.], dtype=float32)
    """

    _guards = ("cpp", "cp")


@register
class GuardRemover(FrameLayer):
    """Drop the prefix, or the samples in the zero padding.

    Input: ``r``, complex ``[..., T]``, or up to ``frame.guard_length`` samples longer, as the
    output of Sionna's channels is. Output: complex ``[..., N]``. Do not use this layer before an
    equalizer: the equalizers take ``r`` with its guard.
    """

    def call(self, r: tf.Tensor) -> tf.Tensor:
        """Remove the guard."""
        frame = self.frame
        extra = (r.shape[-1] or 0) - frame.num_samples if r.shape.rank else 0
        r = self._received(r, min(max(extra, 0), frame.guard_length))
        return frame.remove_guard(r)
