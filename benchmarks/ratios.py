"""Our layers against their peers, and against each other."""

import tensorflow as tf

import sionna_afdm as afdm
from benchmarks import peers
from benchmarks.common import (
    Job,
    against,
    equalizer_job,
    gaussian,
    job,
    link_job,
    reference,
    versus,
)


def _link_job(mode: str) -> Job:
    return link_job(afdm.Link(*reference()), mode=mode)


def against_peers() -> str:
    """Each row times both sides in turns."""
    mmse = equalizer_job(afdm.BandedMMSEEqualizer)
    with afdm.use_backend("portable"):
        portable = equalizer_job(afdm.BandedMMSEEqualizer)
    symbols = gaussian(1024, 256), tf.fill([1024, 256], 0.05)
    qpsk, qam64 = (job(afdm.Demapper("app", "qam", bits), *symbols) for bits in (2, 6))
    pairs = [
        ("`BandedMMSEEqualizer`, Q = 9", mmse, "Sionna's `lmmse_equalizer`", peers.sionna_lmmse()),
        ("the same", mmse, "NumPy with LAPACK's `cpbsv`", peers.numpy_lapack()),
        ("the same, portable", portable, "dense Cholesky in TensorFlow", peers.dense_cholesky()),
        ("`Demapper`, APP, QPSK", qpsk, "Sionna's `Demapper`", peers.sionna_demapper(2)),
        ("`Demapper`, APP, 64-QAM", qam64, "Sionna's `Demapper`", peers.sionna_demapper(6)),
        ("the reference `Link`", _link_job("xla"), "Sionna's AWGN link", peers.sionna_awgn_link()),
    ]
    return against(pairs)


def among_ours() -> str:
    """What each option costs."""
    banded, mrc = afdm.BandedMMSEEqualizer, afdm.MRCTDEqualizer
    mmse = equalizer_job(banded)
    pairs = [
        ("MMSE with a prefix", equalizer_job(banded, guard="cpp"), "zero padding", mmse),
        ('MMSE, `sinr="exact"`', equalizer_job(banded, sinr="exact"), '`sinr="mean"`', mmse),
        ("EP, 4 iterations", equalizer_job(afdm.EPEqualizer), "MMSE", mmse),
        (
            "MRC-TD, K = 3, Q = 32",
            equalizer_job(mrc, q=32, num_iter=3),
            "MMSE, Q = 32",
            equalizer_job(banded, q=32),
        ),
        (
            "MRC-TD, K = 12, Q = 32, 4 taps filled",
            equalizer_job(mrc, q=32, delays=[0, 5, 17, 32]),
            "all 33 filled",
            equalizer_job(mrc, q=32),
        ),
        ("MMSE, Q = 21", equalizer_job(banded, q=21), "Q = 20", equalizer_job(banded, q=20)),
        (
            "MMSE with a prefix, Q = 11",
            equalizer_job(banded, q=11, guard="cpp"),
            "Q = 10",
            equalizer_job(banded, q=10, guard="cpp"),
        ),
        ("MMSE, eager", equalizer_job(banded, mode="eager"), "XLA", mmse),
        ("the reference `Link`, eager", _link_job("eager"), "XLA", _link_job("xla")),
    ]
    return versus(pairs)
