"""The dense matrices behind a link, as NumPy arrays, for inspection."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor, checks, limits
from sionna_afdm.frame import AFDM, Frame

__all__ = ["channel_matrix", "daft_matrix", "effective_channel_matrix", "path_matrix"]


def daft_matrix(frame: Frame) -> np.ndarray:
    """The waveform's matrix A, ``[N, N]``. For AFDM, this is the DAFT matrix.

    >>> a = afdm.matrices.daft_matrix(afdm.Frame(afdm.AFDM(8, max_doppler=1), guard_length=0))
    >>> np.allclose(a @ a.conj().T, np.eye(8))
    True
    """
    checks.instance("frame", frame, Frame, "a Frame")
    n = limits.DENSE_SIDE.check("N, the side of a dense matrix,", frame.num_subcarriers)
    return frame.transform.evaluate(np.eye(n)).T


def channel_matrix(frame: Frame, h: Any, use_tail: bool = False) -> np.ndarray:
    """The channel matrix H, ``[..., N, N]``, from the modulator's output to the received samples.

    Its rows are the received samples without their guard, as ``GuardRemover`` returns them.

    Args:
        h: Taps ``[..., T, Q+1]``, as the channel returns them. Antenna axes are kept, so each pair
            of antennas has its own matrix.
        use_tail: For zero padding, whether to add Q rows per segment, for the samples received in
            the segment's padding. With one segment, H is then ``[..., N + Q, N]``.
    """
    checks.instance("frame", frame, Frame, "a Frame")
    h = as_tensor(h, tf.complex128)
    if h.shape.rank < 2 or h.shape[-2] != frame.num_samples:
        raise ValueError(
            f"h must have the shape [..., {frame.num_samples}, Q+1], but it has {list(h.shape)}. "
            "Pass the taps that the channel returned."
        )
    entries = h.shape[:-2].num_elements() * frame.num_subcarriers**2
    limits.DENSE_ENTRIES.check("the number of entries in all matrices", entries)
    matrices = kernels.channel_matrix(tf.reshape(h, [-1, *h.shape[-2:]]), frame.band(h, use_tail))
    return np.reshape(matrices, [*h.shape[:-2], *matrices.shape[1:]])


def effective_channel_matrix(frame: Frame, h: Any) -> np.ndarray:
    """``H_eff = A H Aᴴ``, ``[..., N, N]``, which maps symbols to the demodulator's output."""
    a = daft_matrix(frame)
    return a @ channel_matrix(frame, h) @ a.conj().T


def path_matrix(frame: Frame, delay: int, doppler: float) -> np.ndarray:
    """``H_i(p, q)``, ``[N, N]``: the effective channel of one unit path, in closed form.

    ``H_i(p, q) = exp(j2π(c1 l² - q l / N + c2 (q² - p²))) ζ / N``, where ζ sums
    ``exp(-j2π (p - q + ν + 2N c1 l) n / N)`` over n = l ... N-1 for zero padding, and over all n
    for the chirp-periodic prefix. Here l is ``delay`` in samples, and ν is ``doppler`` in
    subcarrier spacings.
    """
    checks.instance("frame", frame, Frame, "a Frame")
    waveform, n = frame.waveform, frame.num_subcarriers
    limits.DENSE_SIDE.check("N, the side of a dense matrix,", n)
    is_afdm = isinstance(waveform, AFDM) and frame.transform.chirp_form(tf.complex64) is not None
    is_afdm &= frame.num_blocks == 1
    if not is_afdm or (frame.guard == "cp" and not waveform.keeps_frequencies):
        raise ValueError(
            "the closed form holds for AFDM with guard 'zp' or 'cpp', and for OFDM, in one "
            "segment. Use effective_channel_matrix for other frames."
        )
    frame.check_guard(checks.integer("delay", delay), "the delay")
    assert isinstance(waveform, AFDM)
    c1, c2, (p, q) = waveform.c1, waveform.c2, np.ogrid[:n, :n]
    first = min(delay, n) if frame.guard == "zp" else 0
    count = n - first
    turns = (p - q + checks.real("doppler", doppler) + 2 * n * c1 * delay) / n
    turns -= np.round(turns)
    zeta = np.exp(-1j * np.pi * turns * (first + n - 1)) * count * np.sinc(turns * count)
    phase = c1 * delay**2 - q * delay / n + c2 * (q**2 - p**2)
    return np.exp(2j * np.pi * phase) * zeta / np.sinc(turns) / n
