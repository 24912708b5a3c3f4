"""What all receivers share: checking and flattening ``(r, h, no)``."""

import abc
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch, check_size, check_variance
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer


class Reception(NamedTuple):
    """A batch of frames in white noise, without the pilots' echoes, as the kernels take it."""

    r: tf.Tensor
    h: tf.Tensor
    no: tf.Tensor
    band: kernels.Band


def gain_from(shortfall: tf.Tensor) -> tf.Tensor:
    """``1 - shortfall``, but above rounding error, so that a dead channel gives finite outputs."""
    floor = np.finfo(shortfall.dtype.as_numpy_dtype).eps
    return tf.maximum(1 - shortfall, kernels.constant(floor, shortfall))


class Receiver(FrameLayer):
    """The base of equalizers and detectors."""

    def __init__(
        self, frame: Frame, use_tail: bool, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.use_tail = checks.flag("use_tail", use_tail)

    def _basis(self) -> kernels.Basis:
        return self.frame.waveform._basis(self.cdtype)

    def _taps(self, h: tf.Tensor) -> tf.Tensor:
        samples = self.frame.num_samples
        rows, taps = h.shape[-2:] if h.shape.rank >= 2 else (None, None)
        if not taps or rows not in (samples, samples + taps - 1):
            raise ValueError(
                f"h must have the shape [..., {samples}, Q+1], one row of taps a sample, but it "
                f"has {list(h.shape)}. Pass the taps that the channel returned."
            )
        return self._complex(h if rows == samples else h[..., :samples, :])

    def _receive(
        self, r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, err_var: tf.Tensor | None
    ) -> tuple[Batch, Reception]:
        frame, h = self.frame, self._taps(h)
        band = frame._band(h, self.use_tail)
        r = self._received(r, h.shape[-1] - 1)
        batch = Batch(r)
        r, no = batch.flatten(r), batch.variance(no)
        h = kernels.rebatch(h, lambda x, rank: batch.flatten(x, rank, "h"))
        if frame.pilots is not None:
            pilots = frame._modulate(as_tensor(frame.pilot_symbols[None], self.cdtype))
            r -= kernels.convolve(tf.broadcast_to(pilots, tf.shape(r)), h)
        if err_var is not None:
            check_variance("err_var", err_var)
            check_size("err_var", err_var, frame.num_samples, "one a sample", "Broadcast it.")
            # The taps' errors act as noise that varies in time. Scaling each row whitens it.
            share = frame.num_data_symbols / frame.num_subcarriers
            noise = no[:, None] + share * batch.flatten(err_var, 1, "err_var")
            noise += kernels.tiny(self.rdtype)
            no = tf.reduce_mean(noise, 1)
            weights = kernels.as_complex(tf.sqrt(no[:, None] / noise))
            r, h = r * weights, h * weights[..., None]
        return batch, Reception(r, h, no, band)

    def _outputs(
        self, batch: Batch, x_hat: tf.Tensor, no_eff: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if self.frame.pilots is not None:
            x_hat += as_tensor(self.frame.pilot_symbols, self.cdtype)
        no_eff = Batch(x_hat, 0).broadcast(no_eff)
        return batch.restore(x_hat), batch.restore(no_eff)


class LinearEqualizer(Receiver, abc.ABC):
    """The base of the equalizers whose raw estimate is ``T x`` plus noise."""

    def __init__(
        self,
        frame: Frame,
        *,
        use_tail: bool = True,
        unbiased: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        self.unbiased = checks.flag("unbiased", unbiased)

    @abc.abstractmethod
    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The raw estimate ``[B, N]``; and T(i,i) and ``no_eff``, ``[B, N]`` or ``[B, 1]``."""

    def call(
        self, r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, err_var: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Equalize.

        Args:
            r: The received samples, complex ``[..., T]``. Sionna's ``[..., T+Q]`` is cropped.
            h: The taps, complex ``[..., T, Q+1]``.
            no: The noise variance, for all frames or along the leading axes.
            err_var: For estimated taps, their summed error variance at each sample, ``[..., T]``.

        Returns:
            ``x_hat``, complex ``[..., N]``, and ``no_eff``, ``[..., N]``. ``no_eff`` is the error
            variance of the unbiased estimate, also when ``unbiased`` is off.
        """
        batch, rx = self._receive(r, h, no, err_var)
        x_hat, gain, no_eff = self._estimate(rx)
        if self.unbiased:
            x_hat = kernels.scale(x_hat, 1 / gain)
        return self._outputs(batch, x_hat, no_eff)


def mmse_quality(error: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """T(i,i) and ``no_eff = 1 / T(i,i) - 1``, from the MMSE's error variance ``1 - T(i,i)``."""
    gain = gain_from(error)
    return gain, tf.nn.relu(error) / gain
