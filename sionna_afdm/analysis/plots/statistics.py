"""The peak power and the spectrum of a stream of frames with random data."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import signal

from sionna_afdm.channel.front_end import PulseShaper
from sionna_afdm.channel.pulses import RaisedCosine, check_pulse
from sionna_afdm.core import checks, limits
from sionna_afdm.frame import Frame
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.transmitter import Transmitter

_SAMPLES = limits.Limit(2**28, "Use fewer frames, or less oversampling.")
_SAMPLES_AT_ONCE = 2**20


def _transmitter(frame: Frame, bits: int, active: ArrayLike | None) -> Transmitter:
    """A transmitter whose data symbols are zero, except at the ``active`` positions."""
    precision = "double" if frame.transform.widest_type == tf.complex128 else "single"
    transmitter = Transmitter(frame, num_bits_per_symbol=bits, precision=precision)
    if active is None:
        return transmitter
    positions = np.arange(frame.num_subcarriers)[checks.vector("active", active, dtype=int)]
    is_active = np.isin(frame.data_indices, positions).astype(float)
    mapper = transmitter.stages["mapper"]
    return transmitter.replace(stages={"mapper": lambda x: mapper(x) * is_active})


def _random_frames(
    frame: Frame, count: int, bits: int, active: ArrayLike | None, oversampling: int
) -> tuple[np.ndarray, float]:
    """Samples ``[count, T]`` of one antenna, and their mean power while the transmitter is on."""
    checks.instance("frame", frame, Frame, "a Frame, such as link.frame")
    count = checks.integer("num_frames", count, 1)
    _SAMPLES.check("the number of samples", count * frame.num_samples * oversampling)
    transmitter = _transmitter(frame, bits, active)
    at_once = max(_SAMPLES_AT_ONCE // (frame.antennas.tx * frame.num_samples), 1)
    pieces = []
    for first in range(0, count, at_once):
        size = min(at_once, count - first)
        s, _ = transmitter.modulate(
            random_bits(size, transmitter.num_info_bits, transmitter.rdtype)
        )
        pieces.append(np.reshape(s, (size, -1, frame.num_samples))[:, 0].astype(complex))
    s = np.concatenate(pieces)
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
    active: ArrayLike | None = None,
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
    pulse = check_pulse(pulse)
    factor = checks.integer("oversampling", oversampling, 1)
    s, mean = _random_frames(frame, num_frames, num_bits_per_symbol, active, factor)
    fine = _shaped(s, pulse, factor) if pulse else signal.resample(s.ravel(), s.size * factor)
    return 10 * np.log10((abs(fine.reshape(len(s), -1)) ** 2).max(1) / mean)


def spectrum(
    frame: Frame,
    num_bits_per_symbol: int = 2,
    *,
    num_frames: int = 1000,
    active: ArrayLike | None = None,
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
    pulse = check_pulse(pulse)
    factor = checks.integer("oversampling", oversampling, 1) if pulse else 1
    s, _ = _random_frames(frame, num_frames, num_bits_per_symbol, active, factor)
    stream = _shaped(s, pulse, factor) if pulse else s.ravel()
    length = min(4 * frame.num_subcarriers * factor, stream.size)
    hertz, density = signal.welch(
        stream, frame.bandwidth * factor, nperseg=length, detrend=False, return_onesided=False
    )
    level = 10 * np.log10(density / (density.mean() * factor))
    return np.fft.fftshift(hertz), np.fft.fftshift(level)
