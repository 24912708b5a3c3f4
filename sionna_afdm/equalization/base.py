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

#: The steps of conjugate gradients that take the place of one step for each known symbol.
_STEPS_ON_ZEROS = 12


class Reception(NamedTuple):
    """A batch of frames in white noise, without the pilots' echoes, as the kernels take it."""

    r: tf.Tensor
    h: tf.Tensor
    no: tf.Tensor
    band: kernels.Band

    @property
    def num_observations(self) -> int:
        """The samples of all receive antennas that the channel matrix explains."""
        return self.band.rows * (self.band.antennas or (1,))[0]

    @property
    def energy(self) -> tf.Tensor:
        """That of these samples, ``[B]``."""
        explained = self.r[..., self.band.offset : self.band.offset + self.band.rows]
        return tf.reduce_sum(kernels.abs2(explained), list(range(1, explained.shape.rank)))

    def noise_energy(self, deviations: float) -> tf.Tensor:
        """The noise's mean energy in these samples, plus so many standard deviations."""
        return self.no * (self.num_observations + deviations * self.num_observations**0.5)

    def take(self, rows: tf.Tensor) -> "Reception":
        """Only these frames."""
        h = kernels.rebatch(self.h, lambda x, _: tf.gather(x, rows))
        return Reception(tf.gather(self.r, rows), h, tf.gather(self.no, rows), self.band)


def gain_from(shortfall: tf.Tensor) -> tf.Tensor:
    """``1 - shortfall``, but above rounding error, so that a dead channel gives finite outputs."""
    floor = np.finfo(shortfall.dtype.as_numpy_dtype).eps
    return tf.maximum(1 - shortfall, kernels.constant(floor, shortfall))


class Equalizer(FrameLayer):
    """The base of equalizers and detectors."""

    def __init__(
        self, frame: Frame, use_tail: bool, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.use_tail = checks.flag("use_tail", use_tail)

    def _mmse(self, rx: Reception, exact: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """With a row a stream: the raw MMSE estimate, and ``1 - G(i,i)`` or its mean."""
        transform = self.frame.transform
        if form := transform.chirp_form(self.cdtype):
            return kernels.banded_mmse(*rx, form, exact)
        s, error = kernels.banded_mmse(*rx, None, exact=False)
        if exact:
            error = kernels.symbol_errors(*rx, transform.subcarriers(self.cdtype))
        return transform.demodulate(s), error

    def _data_mmse(self, rx: Reception, exact: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """``_mmse`` over the data alone. Without their echoes, the pilots are zeros too."""
        frame, (x, error) = self.frame, self._mmse(rx, exact)
        if frame.pilots is None:
            return x, error
        n, transform = frame.num_subcarriers, frame.transform
        known = np.flatnonzero(frame.joint_data_mask == 0)
        steps = len(known) if exact else min(len(known), _STEPS_ON_ZEROS)
        waveform = (transform.chirp_form(self.cdtype), transform.modulate, transform.demodulate)
        streams = kernels.reshape(x, [-1, frame.num_streams * n])
        results = kernels.condition_on_zeros(rx, waveform, streams, known, steps)
        x, fall = (kernels.reshape(result, [-1, n]) for result in results)
        if exact:
            return x * frame.data_mask, (error - fall) * frame.data_mask
        # Each step leaves one dimension without error. The others share what is left.
        total = n * error - tf.reduce_sum(fall, 1, keepdims=True)
        return x * frame.data_mask, total / (n - steps / frame.num_streams)

    def _misfit(self, rx: Reception, x: tf.Tensor) -> tf.Tensor:
        """``‖r - H Aᴴ x‖²``, as ``[B]``."""
        return rx._replace(r=rx.r - self._echoes(x, rx.h)).energy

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

    def _echoes(self, x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        """What arrives of the symbols ``x``, which has a row for each stream."""
        frame = self.frame
        s = kernels.reshape(frame.samples_of(x), [-1, *frame.tx_shape, frame.num_samples])
        return kernels.propagate(s, h)

    def _receive(
        self, r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, err_var: tf.Tensor | None
    ) -> tuple[Batch, Reception]:
        frame, h = self.frame, self._taps(h)
        band = frame.band(h, self.use_tail)
        r, item_rank = self._received(r, h.shape[-1] - 1), 1 + len(frame.rx_shape)
        batch = Batch(r, item_rank)
        r, no = batch.flatten(r, item_rank), batch.variance(no)
        h = kernels.rebatch(h, lambda x, rank: batch.flatten(x, rank + len(band.antennas), "h"))
        if frame.pilots is not None:
            pilots = frame.samples_of(as_tensor(frame.pilot_symbols, self.cdtype))
            pilots = kernels.reshape(pilots, [*frame.tx_shape, frame.num_samples])
            r -= kernels.propagate(Batch(r, item_rank).broadcast(pilots, pilots.shape), h)
        rx = Reception(r, h, no, band)
        if err_var is None:
            return batch, rx
        err_var = check_variance("err_var", err_var)
        check_size("err_var", err_var, frame.num_samples, "one a sample", "Broadcast it.")
        self._check_antennas("err_var", err_var, frame.rx_shape)
        return batch, self._whitened(rx, batch.flatten(err_var, item_rank, "err_var"))

    def _whitened(self, rx: Reception, err_var: tf.Tensor) -> Reception:
        """The taps' errors act as noise that varies in time. Scaling each row whitens it."""
        share = self.frame.num_data_symbols / self.frame.num_subcarriers
        own_axes = list(range(1, err_var.shape.rank))
        noise = tf.reshape(rx.no, [-1] + [1] * len(own_axes)) + share * err_var
        noise += kernels.tiny(self.rdtype)
        no = tf.reduce_mean(noise, own_axes, keepdims=True)
        weights = tf.sqrt(no / noise)
        of_taps = weights[..., None, :, None] if rx.band.antennas else weights[..., None]
        r, h = kernels.scale(rx.r, weights), kernels.scale_rows(rx.h, of_taps)
        return Reception(r, h, tf.reshape(no, [-1]), rx.band)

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
