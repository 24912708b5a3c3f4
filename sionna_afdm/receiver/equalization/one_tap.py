"""OFDM's usual equalizer."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, register
from sionna_afdm.core.compat.fft import fft
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.base import Equalizer
from sionna_afdm.receiver.equalization.reception import Reception


@register
class OneTapEqualizer(Equalizer):
    """Equalize OFDM by dividing each subcarrier by the channel's mean response at its frequency.

    Called ``(r, h, no) -> x_hat, no_eff``, at a cost of O(N Q + N log N). A channel that changes
    within the frame causes inter-carrier interference. ``no_eff`` counts this interference as
    noise, with its mean power over the subcarriers. The tail of a zero-padded frame is added to its
    start. Several receive antennas are merged by maximum-ratio combining.

    Args:
        frame: A frame or a slot of ``OFDM``, with one transmit antenna.
    """

    is_linear = True
    weighs_samples = False

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(frame, True, precision, **kwargs)
        frame, n = frame.block, frame.block_size
        tone = np.exp(2j * np.pi * np.arange(n) / n)[None] / n**0.5
        is_ofdm = np.allclose(frame.transform.evaluate(tone)[0, 1 % n], 1, atol=1e-4)
        if not is_ofdm or not frame.transform.keeps_frequencies or frame.num_streams > 1:
            raise checks.ArgumentError(
                "OneTapEqualizer serves only OFDM with one transmit antenna. With several "
                "segments, the waveform must be a BlockWaveform of OFDM. Otherwise use "
                "BandedMMSEEqualizer.",
                "equalizer",
            )

    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Divide by the mean response."""
        return rx.block_by_block(self._of_one_block)

    def _of_one_block(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        band, h, num_rx = rx.band, rx.taps.merge_pairs(), self.frame.num_rx_ant or 1
        n, taps = band.n, h.shape[-1]
        samples = band.explained(kernels.reshape(rx.r, [-1, h.shape[1]]))
        y = rx.frame.transform.demodulate(kernels.overlap_add(samples, n))

        # Tap l meets the frame's samples in N rows, from row l on if there is no prefix.
        starts = np.full(taps, band.offset) if band.cyclic else np.arange(taps)
        mean, variances = h.moments(starts, n)
        leaked = tf.reduce_sum(variances, 1)
        response = fft(kernels.overlap_add(mean, n))
        share = rx.frame.num_data_symbols / n
        noise = tf.repeat(rx.no, num_rx) * (band.rows / n) + share * leaked

        def combined(x: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(tf.reshape(x, [-1, num_rx, n]), 1)

        weighted = kernels.scale(response, 1 / kernels.as_divisor(noise[:, None] + 1e-20))
        snr = combined(tf.math.real(tf.math.conj(weighted) * response))
        no_eff = 1 / kernels.as_divisor(snr + kernels.tiny(self.rdtype))
        x_hat = kernels.scale(combined(tf.math.conj(weighted) * y), no_eff)
        return x_hat, no_eff
