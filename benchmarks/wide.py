"""Wide channels and long frames."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import channel, mapping, ofdm
from sionna.phy.channel.tr38901 import TDL

import sionna_afdm as afdm
from benchmarks import peers
from benchmarks.common import Job, job, link_job, microseconds, table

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
    return afdm.Link(frame, afdm.RayleighPaths.from_profile("EVA", frame, **motion, pulse=None))


def links() -> str:
    """Whole links."""
    frame, paths = carrier()
    sparse = carrier(pilots=afdm.SparsePilots(331, _DOPPLER))
    cases = {
        "The wide link": afdm.Link(frame, paths),
        "The wide link, EP": afdm.Link(frame, paths, afdm.EPEqualizer(frame)),
        'The wide link, `SparsePilots`, `csi="estimated"`': afdm.Link(*sparse, csi="estimated"),
        "The long link": _otfs(),
    }
    times = microseconds([link_job(link, frames=32) for link in cases.values()], 5)
    return table(["Link", "µs a frame"], zip(cases, times, strict=True))


def solvers() -> str:
    """Each solver's time against the taps. The links return LLRs, so ``no_eff`` counts."""
    rows = []
    for delay_spread in (10e-9, 50e-9, 300e-9):
        frame, paths = carrier(delay_spread=delay_spread)
        jobs = []
        for solver, levels in (("cholesky", [10.0]), ("iterative", [10.0, 30.0])):
            link = afdm.Link(frame, paths, afdm.BandedMMSEEqualizer(frame, solver=solver))
            soft = functools.partial(link, 32, soft=True)
            jobs += [job(soft, tf.constant(ebno_db), frames=32) for ebno_db in levels]
        rows.append((paths.max_delay + 1, *microseconds(jobs, 3)))
    return table(["Taps", "Cholesky", "Iterative, 10 dB", "Iterative, 30 dB"], rows)


def _sionnas_tdl() -> TDL:
    return TDL("C", 300e-9, _MOTION["carrier_frequency"], min_speed=_MOTION["speed"])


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
