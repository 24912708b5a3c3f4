"""Channel estimation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import crossing, curve, rate
from benchmarks.wide import carrier

_SNR_DB = (0, 10, 20, 30, 40)
_PILOTS = afdm.EmbeddedPilots(max_delay=10, max_doppler=1.0)
_FRAMES = {
    "ZP-AFDM, ξ = 1": (afdm.AFDM(256, max_doppler=1.0, doppler_margin=1), "zp"),
    "CPP-AFDM, ξ = 1": (afdm.AFDM(256, max_doppler=1.0, doppler_margin=1), "cpp"),
    "ZP-AFDM, ξ = 0": (afdm.AFDM(256, max_doppler=1.0, doppler_margin=0), "zp"),
    "Reduced-ZP OTFS, 32 × 8": (afdm.OTFS(32, 8), "zp"),
    "ZP-OFDM, ξ = 1": (afdm.OFDM(256), "zp"),
}


def _nmse_rows(name: str, frame: afdm.Frame, paths: Any, count: int) -> Iterator[tuple[str, ...]]:
    """The error of the taps over their power, in dB, against Es/N0."""
    for refinements in (0, None):
        config.seed = 1
        x = afdm.Mapper("qam", 2)(config.np_rng.integers(0, 2, (count, 2 * frame.num_data_symbols)))
        guard = (afdm.ZeroPadder if frame.guard == "zp" else afdm.Prefixer)(frame)
        s = guard(afdm.AFDMModulator(frame)(afdm.PilotInserter(frame)(x)))
        estimator, cells = afdm.ChannelEstimator(frame, refinements, 2), []
        body = slice(frame.prefix_length, frame.num_active)
        for no in 10 ** (-np.array(_SNR_DB) / 10):
            r, h = afdm.DoublySelectiveChannel(frame, paths)(s, no)
            error = np.mean(abs(estimator(r, no)[0] - h)[:, body] ** 2) / np.mean(abs(h) ** 2)
            cells.append(f"{10 * np.log10(error):.1f}")
        yield name, "pilots" if refinements == 0 else "refined", *cells


def _nmse_table(setups: dict[str, Any], count: int) -> str:
    rows = [row for name, setup in setups.items() for row in _nmse_rows(name, *setup, count)]
    return table(["Frame", "Estimate", *(f"{level} dB" for level in _SNR_DB)], rows)


def nmse() -> str:
    """On the reference channel."""
    return _nmse_table({name: reference(*x, pilots=_PILOTS) for name, x in _FRAMES.items()}, 512)


def wide_nmse() -> str:
    """On the wide link."""
    sparse, embedded = afdm.SparsePilots(331, 0.055), afdm.EmbeddedPilots(331, 0.055)
    setups = {
        "AFDM, sparse": carrier(pilots=sparse),
        "AFDM, embedded": carrier(pilots=embedded),
        "CP-OFDM, sparse": carrier(4096, "cp", kind=afdm.OFDM, pilots=sparse),
    }
    named = {f"{name}: {x[0].num_data_symbols:,} data symbols": x for name, x in setups.items()}
    return _nmse_table(named, 64)


def estimation() -> str:
    """The MMSE's Eb/N0 for a BER of 1e-3, and its BER at 30 dB."""
    rows = []
    for name, setup in _FRAMES.items():
        frame, paths = reference(*setup, pilots=_PILOTS)
        grid = [12, 14, 16, 18, 22, 30] if "AFDM" in name else [16, 19, 22, 30]
        results = [
            curve(
                afdm.Link(frame, paths, csi=csi), grid, 2048, 512, early_stop=False, graph_mode=None
            )
            for csi in ("perfect", afdm.ChannelEstimator(frame, 0))
        ]
        cells = [f"{crossing(result, 1e-3)}; {rate(result, -1)}" for result in results]
        rows.append((name, frame.num_data_symbols, *cells))
    return table(["Frame", "Data symbols", "Perfect", "Estimated"], rows)
