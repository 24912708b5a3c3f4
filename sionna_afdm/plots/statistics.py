"""The peak power and the spectrum of a stream of frames with random data."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal
from sionna.phy import config

from sionna_afdm.core import checks
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.modulation.constellation import default_constellation


def _random_frames(frame: Frame, count: int, bits: int, active: Any) -> np.ndarray:
    checks.instance("frame", frame, Frame, "a Frame")
    points = np.asarray(default_constellation(bits, None, "double")())
    shape = [checks.integer("num_frames", count, 1), frame.num_subcarriers]
    x = points[np.asarray(config.tf_rng.uniform(shape, 0, len(points), tf.int32))] * frame._is_data
    if active is not None:
        loaded = np.zeros(frame.num_subcarriers)
        loaded[checks.vector("active", active, dtype=int)] = 1
        x *= loaded
    return np.asarray(frame._modulate(as_tensor(x + frame.pilot_symbols, tf.complex128)))


def papr(
    frame: Frame, num_bits_per_symbol: int = 2, *, num_frames: int = 10_000, oversampling: int = 4
) -> np.ndarray:
    """The peak-to-average power ratio of each of ``num_frames`` random frames, in dB.

    Peaks are those of the stream after band-limited interpolation. The average is the mean power
    while the transmitter is on. Over a whole zero-padded frame it is lower, by N / T.
    """
    factor = checks.integer("oversampling", oversampling, 1)
    s = _random_frames(frame, num_frames, num_bits_per_symbol, None)
    fine = signal.resample(s.ravel(), s.size * factor).reshape(len(s), -1)
    mean = frame.energy / (frame.num_subcarriers + frame._offset)
    return 10 * np.log10((abs(fine) ** 2).max(1) / mean)


def spectrum(
    frame: Frame, num_bits_per_symbol: int = 2, *, num_frames: int = 1000, active: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the power spectral density there in dB over its mean.

    The spectrum is that of the samples, before any transmit filter, so with data on all symbols it
    is nearly flat. ``active`` lists the only symbols to carry data, which shows where they go.
    """
    s = _random_frames(frame, num_frames, num_bits_per_symbol, active).ravel()
    length = min(4 * frame.num_subcarriers, s.size)
    hertz, density = signal.welch(
        s, frame.bandwidth, nperseg=length, detrend=False, return_onesided=False
    )
    return np.fft.fftshift(hertz), np.fft.fftshift(10 * np.log10(density / density.mean()))
