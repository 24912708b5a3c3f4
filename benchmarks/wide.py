"""Wide channels and long frames."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import tensorflow as tf
from sionna.phy import channel, mapping, ofdm
from sionna.phy.channel.tr38901 import TDL

import sionna_afdm as afdm
from benchmarks import peers
from benchmarks.common import (
    PICTURES,
    Job,
    against,
    gaussian,
    job,
    link_job,
    microseconds,
    reference,
    table,
)

_MOTION = {"speed": 500 / 3.6, "carrier_frequency": 3.5e9}
_DOPPLER = 0.055


def carrier(
    n: int = 4096, guard: str = "zp", delay_spread: float = 300e-9, kind: Any = None, **options: Any
) -> tuple[afdm.Frame, afdm.RayleighPaths]:
    """A frame at a spacing of 30 kHz, and TDL-C at 500 km/h. The guard just covers the channel."""
    waveform = kind(n) if kind else afdm.AFDM(n, max_doppler=_DOPPLER)
    grid = afdm.Frame(waveform, "zp", 0, 30e3)
    paths = afdm.RayleighPaths.from_profile("TDL-C", grid, delay_spread=delay_spread, **_MOTION)
    return afdm.Frame(waveform, guard, paths.max_delay, 30e3, **options), paths


def _otfs() -> afdm.Link:
    frame = afdm.Frame(afdm.OTFS(512, 128), "cp", 19, 15e3 / 128)
    motion = _MOTION | {"carrier_frequency": 4e9}
    return afdm.Link(frame, afdm.RayleighPaths.from_profile("EVA", frame, **motion))


def _coded() -> afdm.Link:
    encoder, parts = afdm.LDPC5GEncoder(8192, 16384, 4), carrier(num_tx_ant=2, num_rx_ant=2)
    return afdm.Link(*parts, None, 4, encoder, afdm.LDPC5GDecoder(encoder), per_stream=True)


def links() -> str:
    """Whole links, with the cost of a sample over that on the reference link."""
    (frame, paths), sparse = carrier(), carrier(pilots=afdm.SparsePilots(331, _DOPPLER))
    embedded = carrier(pilots=afdm.EmbeddedPilots(331, _DOPPLER))
    cases = {
        "The wide link": (afdm.Link(frame, paths), 10, 64),
        "at 30 dB": (afdm.Link(frame, paths), 30, 64),
        "with 16-QAM at 30 dB": (afdm.Link(frame, paths, None, 4), 30, 64),
        "with a prefix": (afdm.Link(*carrier(guard="cpp")), 10, 64),
        "with CP-OFDM and 16-QAM": (
            afdm.Link(*carrier(4096, "cp", kind=afdm.OFDM), None, 4),
            10,
            64,
        ),
        "with 16-QAM, rate-1/2 LDPC, 2 × 2": (_coded(), 10, 64),
        "with EP": (afdm.Link(frame, paths, afdm.EPEqualizer(frame)), 10, 64),
        "on Sionna's TDL-C": (afdm.Link(frame, _sionnas_tdl()), 10, 64),
        'with `SparsePilots`, `csi="estimated"`': (afdm.Link(*sparse, csi="estimated"), 10, 64),
        'with `SparsePilots`, `csi="refined"`': (afdm.Link(*sparse, csi="refined"), 10, 64),
        'with `EmbeddedPilots`, `csi="estimated"`': (afdm.Link(*embedded, csi="estimated"), 10, 64),
        "N = 1,024, 93 taps": (afdm.Link(*carrier(1024)), 10, 256),
        "The long link": (_otfs(), 10, 32),
        "in a small batch": (_otfs(), 10, 2),
    }
    base, rows = link_job(afdm.Link(*reference())), []
    for name, (link, ebno_db, batch) in cases.items():
        mine, theirs = microseconds([link_job(link, float(ebno_db), batch), base], 10)
        rows.append((name, batch, mine, mine / link.frame.num_subcarriers / (theirs / 256)))
    return table(["Link", "Batch", "µs a frame", "Cost of a sample, over the reference"], rows)


def _sionnas_tdl() -> TDL:
    return TDL("C", 300e-9, _MOTION["carrier_frequency"], min_speed=_MOTION["speed"])


def _lapack(n: int, width: int) -> Iterator[Job]:
    """``cpbsv`` alone, on the finished bands of a batch."""
    for frames in (1, 4):
        band = np.asfortranarray(gaussian(width + 1, frames * n).numpy() / (4 * width))
        band[0], b = 1, gaussian(frames * n, 1).numpy()
        solve = functools.partial(scipy.linalg.lapack.cpbsv, band, b, lower=1)
        if solve()[2]:
            raise ValueError("the band is not positive definite")
        yield Job(solve, frames, f"batch {frames}")


def sionnas_ofdm(n: int) -> Iterator[Job]:
    """One OFDM symbol over Sionna's time-domain channel, with a one-tap receiver and true taps."""
    prefix = carrier(n)[0].guard_length
    grid = ofdm.ResourceGrid(1, n, 30e3, cyclic_prefix_length=prefix)
    lags = {"l_min": -6, "l_max": prefix - 6}
    fading = channel.TimeChannel(
        _sionnas_tdl(), grid.bandwidth, grid.num_time_samples, **lags, return_channel=True
    )
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    modulator, demodulator = ofdm.OFDMModulator(prefix), ofdm.OFDMDemodulator(n, -6, prefix)
    demapper = mapping.Demapper("app", "qam", 2, hard_out=True)

    def link(frames: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        b = source([frames, 1, 1, 1, 2 * n])
        r, h = fading(modulator(mapper(b)), no)
        gains = channel.time_to_ofdm_channel(h, grid, -6)[:, :, :, 0, 0]
        return b, demapper(demodulator(r) / gains, no / tf.abs(gains) ** 2)

    # The BER of single frames varies too much for this check.
    if (ber := np.mean(np.not_equal(*link(16, tf.constant(1e-3))))) > 0.02:
        raise ValueError(f"Sionna's link has a BER of {ber:.2g} at 30 dB")
    for mode, frames in itertools.product(("graph", "xla"), (1, 4, 16)):
        yield job(functools.partial(link, frames), tf.constant(peers.NO), frames=frames, mode=mode)


def wide_peers() -> str:
    """Our whole links against LAPACK's solve alone, and against Sionna's OFDM link."""
    wide, narrower = (link_job(afdm.Link(*carrier(n)), frames=2**18 // n) for n in (4096, 1024))
    lapack, sionna = "LAPACK's `cpbsv` alone", "Sionna's OFDM link"
    return against(
        [
            ("The wide link", wide, lapack, _lapack(4096, 331)),
            ("the same", wide, sionna, sionnas_ofdm(4096)),
            ("N = 1,024, 93 taps", narrower, lapack, _lapack(1024, 92)),
            ("the same", narrower, sionna, sionnas_ofdm(1024)),
            ("The long link", link_job(_otfs(), frames=32), lapack, _lapack(2**16, 38)),
        ]
    )


@plt.style.context(afdm.plots.PAPER_STYLE)
def solvers() -> str:
    """Draw each solver's cost against the taps. The links return LLRs, so ``no_eff`` counts."""
    curves = {
        "Cholesky, zero padding": ("cholesky", "zp", 10, 300),
        "Cholesky, prefix": ("cholesky", "cpp", 10, 100),
        "iterative, 10 dB": ("iterative", "zp", 10, 900),
        "iterative, 20 dB": ("iterative", "zp", 20, 900),
        "iterative, 30 dB": ("iterative", "zp", 30, 900),
    }
    figure, ax = plt.subplots(figsize=(4.6, 3))
    for name, (solver, guard, ebno_db, longest) in curves.items():
        taps, jobs = [], []
        for nanoseconds in (x for x in (3, 10, 20, 50, 100, 300, 900) if x <= longest):
            frame, paths = carrier(4096, guard, 1e-9 * nanoseconds)
            link = afdm.Link(frame, paths, afdm.BandedMMSEEqualizer(frame, solver=solver))
            soft = functools.partial(link, 32, soft=True)
            jobs.append(job(soft, tf.constant(float(ebno_db)), frames=32))
            taps.append(paths.max_delay + 1)
        ax.loglog(taps, np.array(microseconds(jobs, 3)) / 1e3, label=name)
    ax.set(xlabel="taps", ylabel="ms a frame", title="N = 4,096, TDL-C at 500 km/h")
    ax.set_xticks([16, 32, 64, 128, 256, 512, 1024], map(str, 2 ** np.arange(4, 11)))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.25)
    ax.legend()
    figure.savefig(PICTURES / "solvers.png", dpi=150)
    return ""
