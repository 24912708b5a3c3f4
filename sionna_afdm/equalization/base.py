"""What all receivers share: checking and flattening ``(r, h, no)``."""

import abc
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch, check_size, check_variance
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.equalization.reception import Reception
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer


def gain_from(bias: tf.Tensor) -> tf.Tensor:
    """``1 - bias``, but above rounding error, so that a dead channel gives finite outputs."""
    floor = np.finfo(bias.dtype.as_numpy_dtype).eps
    return tf.maximum(1 - bias, kernels.constant(floor, bias))


class Equalizer(FrameLayer):
    """The base of equalizers and detectors."""

    def __init__(
        self, frame: Frame, use_tail: bool, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.use_tail = checks.flag("use_tail", use_tail)

    def _taps(self, h: tf.Tensor) -> tf.Tensor:
        samples = self.frame.num_samples
        rows, taps = h.shape[-2:] if h.shape.rank >= 2 else (None, None)
        if not taps or rows not in (samples, samples + taps - 1):
            raise ValueError(
                f"h must have the shape [..., {samples}, Q+1], one row of taps a sample, but it "
                f"has {list(h.shape)}. Pass the taps that the channel returned."
            )
        self._check_antennas("h", h, self.frame.antenna_shape, own=2)
        return self._complex(h if rows == samples else h[..., :samples, :])

    def _receive(
        self, r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, err_var: tf.Tensor | None
    ) -> tuple[Batch, Reception]:
        frame, h = self.frame, self._taps(h)
        band = frame.band(h, self.use_tail)
        r, item_rank = self._received(r, h.shape[-1] - 1), 1 + len(frame.rx_shape)
        batch = Batch(r, item_rank)
        r, no = batch.flatten(r, item_rank), batch.variance(no)
        taps = kernels.Taps.of(h).rebatch(
            lambda x, rank: batch.flatten(x, rank + len(band.antennas), "h")
        )
        if frame.pilots is not None:
            pilots = frame.samples_of(as_tensor(frame.pilot_symbols, self.cdtype))
            pilots = kernels.reshape(pilots, [*frame.tx_shape, frame.num_samples])
            r -= kernels.propagate(Batch(r, item_rank).broadcast(pilots, pilots.shape), taps)
        rx = Reception(r, taps, no, band, frame)
        if err_var is None:
            return batch, rx
        err_var = check_variance("err_var", err_var)
        check_size("err_var", err_var, frame.num_samples, "one a sample", "Broadcast it.")
        self._check_antennas("err_var", err_var, frame.rx_shape)
        return batch, rx.whiten(batch.flatten(err_var, item_rank, "err_var"))

    def _by_frame(self, batch: Batch, rows: tf.Tensor) -> tf.Tensor:
        """A tensor with a row for each stream, with the batch's axes and the antenna's."""
        return kernels.reshape(rows, [*batch.shape, *self.frame.tx_shape, rows.shape[-1]])

    def _outputs(
        self, batch: Batch, x_hat: tf.Tensor, no_eff: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        no_eff = Batch(x_hat, 0).broadcast(no_eff)
        x_hat, no_eff = self._by_frame(batch, x_hat), self._by_frame(batch, no_eff)
        if self.frame.pilots is not None:
            x_hat += as_tensor(self.frame.pilot_symbols, self.cdtype)
        return x_hat, no_eff


class LinearEqualizer(Equalizer, abc.ABC):
    """The base of the equalizers whose raw estimate is ``G x`` plus noise."""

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
        """With a row a stream: the raw estimate, and G(i,i) and ``no_eff`` or their means."""

    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """``x_hat`` and ``no_eff`` with a row a stream, for the detectors that build on them."""
        x_hat, gain, no_eff = self._estimate(rx)
        return kernels.scale(x_hat, 1 / gain) if self.unbiased else x_hat, no_eff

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
            variance of the unbiased estimate, also when ``unbiased`` is off. With antennas, ``r``
            and ``err_var`` have the axis rx, ``h`` has rx and tx, and the results have tx.
        """
        batch, rx = self._receive(r, h, no, err_var)
        return self._outputs(batch, *self.equalize(rx))


def mmse_quality(error: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """G(i,i) and ``no_eff = 1 / G(i,i) - 1``, from the MMSE's error variance ``1 - G(i,i)``."""
    gain = gain_from(error)
    return gain, tf.nn.relu(error) / gain
