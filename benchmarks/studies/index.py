"""Index modulation against plain constellations of the same rate."""

import numpy as np

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import crossing, curve


def index_modulation() -> str:
    """The Eb/N0 for a BER of 1e-3, at one bit a symbol."""
    rows = []
    for name, modulation in {
        "BPSK": None,
        "(4, 1, 2), adjacent": afdm.IndexModulation(4, 1, 2),
        "(4, 1, 2), spread": afdm.IndexModulation(4, 1, 2, spread=True),
    }.items():
        sent, cells = {"modulation": modulation} if modulation else {"num_bits_per_symbol": 1}, []
        for frame, paths in (reference(), reference(afdm.OFDM(256))):
            for equalizer in (None, afdm.EPEqualizer(frame, **sent)):
                link = afdm.Link(frame, paths, equalizer, **sent)
                cells.append(crossing(curve(link, np.arange(8, 21, 2), 8192), 1e-3))
        rows.append((name, *cells))
    return table(["Modulation", "AFDM, MMSE", "AFDM, EP", "OFDM, MMSE", "OFDM, EP"], rows)
