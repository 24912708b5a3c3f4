"""Whether a default holds a baseline back."""

from typing import Any

import numpy as np

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import crossing, curve


def defaults() -> str:
    """The Eb/N0 for a BER of 1e-3 on the reference channel, by default and with more effort."""
    (chirps, paths), ofdm = reference(), reference(afdm.OFDM(256))[0]
    otfs = reference(afdm.OTFS(32, 8))[0]
    cases: list[tuple[str, Any, afdm.Frame, dict[str, Any], int]] = [
        ("MMSE on OTFS", afdm.BandedMMSEEqualizer, otfs, {"sinr": "exact"}, 4096),
        ("EP on OFDM", afdm.EPEqualizer, ofdm, {"num_iter": 12}, 4096),
        ("EP on OTFS", afdm.EPEqualizer, otfs, {"num_iter": 12}, 4096),
        ("EP on AFDM", afdm.EPEqualizer, chirps, {"num_iter": 12}, 4096),
        ("K-best on OTFS", afdm.KBestDetector, otfs, {"k": 128}, 2048),
        ("Message passing on OTFS", afdm.MessagePassingDetector, otfs, {"num_iter": 1000}, 1024),
    ]
    rows = []
    for name, kind, frame, generous, frames in cases:
        bits = (2,) if kind in (afdm.KBestDetector, afdm.MessagePassingDetector) else ()
        links = (afdm.Link(frame, paths, kind(frame, *bits, **x)) for x in ({}, generous))
        grid = np.arange(10, 17, 2)
        found = [crossing(curve(x, grid, frames, graph_mode=None), 1e-3) for x in links]
        setting = ", ".join(f"`{key}={value!r}`" for key, value in generous.items())
        rows.append((name, found[0], setting, found[1]))
        print(rows[-1], flush=True)
    return table(["Receiver", "Default, dB", "More effort", "With it, dB"], rows)
