"""The base of the layers that work on one kind of frame."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core import Batch, Layer, check_size, checks
from sionna_afdm.frame.frame import Frame
from sionna_afdm.kernels import Taps


def checked_phasors(phases: tf.Tensor) -> tf.Tensor:
    """Return ``phases``. Real values are refused, because they are probably angles."""
    if not phases.dtype.is_complex:
        raise TypeError(
            "phases must be the complex numbers by which the symbols were multiplied, but they "
            "are real. From angles in radians, use np.exp(1j * angles)."
        )
    return phases


class FrameLayer(Layer):
    """A layer that works on one kind of ``Frame``."""

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.frame = checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
        self._track_weights(frame)

    def _convert(self, value: Any, name: str = "") -> Any:
        """Accept ``Taps`` from a link in compact form, so that no dense tensor has to be built."""
        if isinstance(value, Taps):
            taps = value.astype(self.cdtype)
            return taps if self.built else taps.to_tensor()  # ``build`` may ask for their shape.
        return super()._convert(value, name)

    def _symbols(self, name: str, x: tf.Tensor, fix: str) -> tf.Tensor:
        """``x``, checked to be ``[..., N]``."""
        check_size(name, x, self.frame.num_subcarriers, "the frame without its guard", fix)
        return self._complex(x)

    def _samples(self, name: str, x: tf.Tensor, fix: str) -> tf.Tensor:
        """``x``, checked to be ``[..., T]``."""
        check_size(name, x, self.frame.num_samples, "the frame with its guard", fix)
        return self._complex(x)

    def _check_antennas(self, name: str, x: tf.Tensor, axes: tuple[int, ...], own: int = 1) -> None:
        """Refuse ``x`` unless it has the antenna ``axes`` just before its last ``own`` axes."""
        if axes and tuple(x.shape[-own - len(axes) : -own]) != axes:
            wanted = ", ".join(map(str, (*axes, *x.shape[-own:])))
            raise ValueError(
                f"{name} has the shape {list(x.shape)}, but this frame's antennas require the "
                f"shape [..., {wanted}]. Give it the antenna axes, or use a frame without "
                "antennas."
            )

    def _flat_phases(self, batch: Batch, phases: tf.Tensor | None) -> tf.Tensor | None:
        """The phasors of the data symbols, with one axis for the ``batch``."""
        frame = self.frame
        if phases is None and frame.phases is not None:
            raise ValueError(
                f"the frame has ChirpPhases, so {type(self).__name__} needs the keyword phases. "
                "Pass what PhaseSelector or transmitter(bits, return_phases=True) has returned."
            )
        if phases is None:
            return None
        check_size(
            "phases", phases, frame.num_data_symbols, "one per data symbol", "Pass them all."
        )
        self._check_antennas("phases", phases, frame.stream_shape)
        return batch.flatten(checked_phasors(phases), 1 + len(frame.stream_shape), "phases")

    def _taps(self, h: Any) -> Taps:
        """``h``, checked to be ``[..., T, Q+1]``, without the Q rows that Sionna's channels add."""
        samples = self.frame.num_samples
        rows, taps = h.shape[-2:] if h.shape.rank >= 2 else (None, None)
        if not taps or rows not in (samples, samples + taps - 1):
            raise ValueError(
                f"h must have the shape [..., {samples}, Q+1], one row of taps per sample, but it "
                f"has {list(h.shape)}. Pass the taps that the channel returned."
            )
        self._check_antennas("h", h, self.frame.antenna_shape, own=2)
        if isinstance(h, Taps):
            return h if rows == samples else Taps(h.dense[..., :samples, :])
        return Taps.of(self._complex(h if rows == samples else h[..., :samples, :]))

    def _flat_taps(self, batch: Batch, h: Taps) -> Taps:
        """The taps with one axis for the ``batch``."""
        antennas = len(self.frame.antenna_shape)
        return h.rebatch(lambda x, rank: batch.flatten(x, rank + antennas, "h"))

    def _received(self, r: tf.Tensor, spill: int) -> tf.Tensor:
        """``r`` as ``[..., T]``, without the ``spill`` samples that Sionna's channels add."""
        self._check_antennas("r", r, self.frame.rx_shape)
        if r.shape.rank and r.shape[-1] == self.frame.num_samples + spill:
            r = r[..., : self.frame.num_samples] if spill else r
        return self._samples("r", r, "Pass the channel's output as it is, with the guard.")
