"""What users would run instead, each in all its plausible settings."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import tensorflow as tf
from sionna.phy.channel import AWGN, TimeChannel
from sionna.phy.fec import ldpc
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import lmmse_equalizer

import sionna_afdm as afdm
from benchmarks.common import Job, gaussian, job

N, Q, NO = 256, 9, 0.05


def sionna_lmmse() -> Iterator[Job]:
    """Sionna's equalizer, given the finished effective matrix."""
    for mode, frames, whiten in itertools.product(("graph", "xla"), (8, 32), (False, True)):
        inputs = gaussian(frames, N), gaussian(frames, N, N), NO * tf.eye(N, dtype=tf.complex64)
        equalize = functools.partial(lmmse_equalizer, whiten_interference=whiten)
        yield job(equalize, *inputs, frames=frames, mode=mode)


def _lapack_solve(r: np.ndarray, h: np.ndarray) -> np.ndarray:
    """One ``cpbsv`` on the block-diagonal band of a whole batch."""
    frames = len(r)
    columns = np.zeros((Q + 1, frames, N + Q), np.complex64)
    for lag in range(Q + 1):
        columns[lag, :, :N] = h[:, lag : lag + N, lag]
    conjugate, band = columns.conj(), np.empty((frames, N, Q + 1), np.complex64)
    for d in range(Q + 1):
        band[..., d] = (conjugate[: Q + 1 - d, :, d : d + N] * columns[d:, :, :N]).sum(0)
    band[..., 0] += NO
    b = sum(conjugate[lag, :, :N] * r[:, lag : lag + N] for lag in range(Q + 1))
    options = {"lower": 1, "overwrite_ab": 1, "overwrite_b": 1}
    _, s, _ = scipy.linalg.lapack.cpbsv(band.reshape(-1, Q + 1).T, b.reshape(-1, 1), **options)
    return s.reshape(frames, N)


def numpy_lapack() -> Iterator[Job]:
    """The banded solve alone, with no DAFT and no ``no_eff``. It is checked against ours."""
    frame = afdm.Frame(afdm.AFDM(N, max_doppler=1), "zp", 64)
    for frames in (8, 32, 128, 1024):
        r, h = gaussian(frames, N + 64).numpy(), gaussian(frames, N + 64, Q + 1).numpy() / 3
        ours, _ = afdm.BandedMMSEEqualizer(frame, unbiased=False)(r, h, NO)
        np.testing.assert_allclose(_lapack_solve(r, h), afdm.AFDMModulator(frame)(ours), atol=1e-3)
        yield Job(functools.partial(_lapack_solve, r, h), frames)


def sionna_time_channel(frame: afdm.Frame, model: Any) -> Iterator[Job]:
    """Sionna's channel alone, over the lag window that ours uses."""
    last = afdm.DoublySelectiveChannel(frame, model).l_max
    channel = TimeChannel(model, frame.bandwidth, frame.num_samples, l_min=-6, l_max=last)
    for mode, frames in itertools.product(("graph", "xla"), (16, 64)):
        inputs = gaussian(frames, 1, 1, frame.num_samples), tf.constant(NO)
        yield job(channel, *inputs, frames=frames, mode=mode)


def awgn_llrs(encoder: Any, words: int, ebno_db: float) -> tf.Tensor:
    """The LLRs of random codewords, after BPSK on the AWGN channel."""
    mean, c = (
        4 * encoder.k / encoder.n * 10 ** (ebno_db / 10),
        encoder(BinarySource()([words, encoder.k])),
    )
    return mean * (2 * c - 1) + tf.random.stateless_normal(
        c.shape, [1, 2], stddev=(2 * mean) ** 0.5
    )


def sionna_decoder(k: int, llr: tf.Tensor) -> Iterator[Job]:
    """Sionna's default decoder of the rate-1/2 code."""
    decoder = ldpc.LDPC5GDecoder(ldpc.LDPC5GEncoder(k, 2 * k))
    for mode, share in itertools.product(("graph", "xla"), (32, 8, 2)):
        words = max(len(llr) // share, 8)
        yield job(decoder, llr[:words], frames=words, mode=mode)


def sionna_awgn_link() -> Iterator[Job]:
    """Sionna's source, mapper, noise and demapper, with no fading."""
    source, mapper, noise = BinarySource(), Mapper("qam", 2), AWGN()
    demapper = Demapper("app", "qam", 2)

    def link(frames: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        b = source([frames, 2 * N])
        return b, demapper(noise(mapper(b), no), no)

    for mode, frames in itertools.product(("graph", "xla"), (256, 1024, 4096)):
        yield job(functools.partial(link, frames), tf.constant(NO), frames=frames, mode=mode)
