"""The peak power and the spectrum of a stream of frames with random data."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal

from sionna_afdm.channel.front_end import PulseShaper
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.coding.modulation.constellation import default_constellation
from sionna_afdm.core import checks, limits
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import tf_rng
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layers import PhaseSelector

_SAMPLES = limits.Limit(2**28, "Use fewer frames, or less oversampling.")


def _with_phases(frame: Frame, data: np.ndarray) -> np.ndarray:
    """The data symbols ``[count, data symbols]`` as the first antenna sends them."""
    precision = "double" if frame.transform.widest_type == tf.complex128 else "single"
    selector, count = PhaseSelector(frame, precision), len(data) * frame.num_samples >> 20
    pieces = np.array_split(data, min(count + 1, len(data)))
    if not frame.tx_shape:
        return np.vstack([selector(x)[0] for x in pieces])
    return np.vstack(
        [selector(np.repeat(x[:, None], frame.num_streams, 1))[0][:, 0] for x in pieces]
    )


def _random_frames(
    frame: Frame, count: int, bits: int, active: Any, oversampling: int
) -> tuple[np.ndarray, float]:
    """Samples ``[count, T]`` of one antenna, and their mean power while the transmitter is on."""
    checks.instance("frame", frame, Frame, "a Frame")
    points = np.asarray(default_constellation(bits, None, "double")())
    n, count = frame.num_subcarriers, checks.integer("num_frames", count, 1)
    _SAMPLES.check("the number of samples", count * frame.num_samples * oversampling)
    x = points[np.asarray(tf_rng().uniform([count, n], 0, len(points), tf.int32))] * frame.data_mask
    if active is not None:
        x *= np.isin(np.arange(n), np.arange(n)[checks.vector("active", active, dtype=int)])
    if frame.phases is not None:
        x[:, frame.data_indices] = _with_phases(frame, x[:, frame.data_indices])
    x = x * frame.data_power**0.5 + frame.pilot_symbols.reshape(-1, n)[0]
    s = np.asarray(frame.samples_of(as_tensor(x, frame.transform.widest_type)), complex)
    energy = frame.energy if active is None else np.mean(np.sum(abs(s) ** 2, 1))
    return s, float(energy / frame.num_sent)


def _shaped(s: np.ndarray, pulse: RaisedCosine, oversampling: int) -> np.ndarray:
    """The stream of all frames after the transmit filter."""
    fine = signal.upfirdn(PulseShaper(pulse, oversampling).taps, s.ravel(), oversampling)
    return fine[pulse.span * oversampling :][: s.size * oversampling]


def papr(
    frame: Frame,
    num_bits_per_symbol: int = 2,
    *,
    num_frames: int = 10_000,
    oversampling: int = 4,
    pulse: RaisedCosine | None = None,
    active: Any = None,
) -> np.ndarray:
    """The peak-to-average power ratio of each of ``num_frames`` random frames, in dB.

    The peaks are measured on the stream of frames, oversampled by ``oversampling``. With a
    ``pulse``, the stream passes through its root-raised-cosine filter. Without one, the
    interpolation is band-limited.

    The average is the mean power while the transmitter is on. The mean power over a whole
    zero-padded frame is lower, by the factor N / T.

    If ``active`` is given, only the symbols with these indices carry data, such as the symbols of
    one user.
    """
    factor = checks.integer("oversampling", oversampling, 1)
    s, mean = _random_frames(frame, num_frames, num_bits_per_symbol, active, factor)
    fine = _shaped(s, pulse, factor) if pulse else signal.resample(s.ravel(), s.size * factor)
    return 10 * np.log10((abs(fine.reshape(len(s), -1)) ** 2).max(1) / mean)


def spectrum(
    frame: Frame,
    num_bits_per_symbol: int = 2,
    *,
    num_frames: int = 1000,
    active: Any = None,
    pulse: RaisedCosine | None = None,
    oversampling: int = 4,
) -> tuple[np.ndarray, np.ndarray]:
    """The power spectral density of a stream of random frames.

    It returns the frequencies in Hz, and the density at each in dB, relative to the mean density in
    the band.

    With a ``pulse``, the result is the spectrum of the continuous signal, over ``oversampling``
    times the bandwidth. Without a pulse, it is the spectrum of the samples, which is nearly flat if
    all symbols carry data.

    If ``active`` is given, only the symbols with these indices carry data. The spectrum then shows
    which frequencies these symbols occupy.
    """
    factor = checks.integer("oversampling", oversampling, 1) if pulse else 1
    s, _ = _random_frames(frame, num_frames, num_bits_per_symbol, active, factor)
    stream = _shaped(s, pulse, factor) if pulse else s.ravel()
    length = min(4 * frame.num_subcarriers * factor, stream.size)
    hertz, density = signal.welch(
        stream, frame.bandwidth * factor, nperseg=length, detrend=False, return_onesided=False
    )
    level = 10 * np.log10(density / (density.mean() * factor))
    return np.fft.fftshift(hertz), np.fft.fftshift(level)
