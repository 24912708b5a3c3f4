"""LDPC-coded links: the waveforms beside the outage limit, and AFDM beside a 5G slot."""

import itertools
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import RESULTS, reference, table
from benchmarks.studies import needed, with_margin


def _code(k: int, n: int) -> tuple[Any, Any]:
    encoder = afdm.LDPC5GEncoder(k, n, 2)
    return encoder, afdm.LDPC5GDecoder(encoder)


def _outage(link: afdm.Link, above: float) -> str:
    """Where the outage probability is 1%, which is less than ``above``."""
    config.seed, grid = 1, above - np.array([3.0, 2.0, 1.0, 0.0])
    outage = afdm.theory.outage_probability(link, grid, num_draws=100_000)
    return f"{np.interp(2, -np.log10(outage), grid, np.nan, np.nan):.1f}"


def coded() -> str:
    """The Eb/N0 for a BLER of 1e-2, with QPSK and one word of 512 bits a frame."""
    frame, eva = reference()
    setting = {"speed": 500 / 3.6, "carrier_frequency": 3.5e9, "delay_spread": 300e-9}
    models = {"EVA": eva, "TDL-C": afdm.RayleighPaths.from_profile("TDL-C", frame, **setting)}
    otfs, ofdm = reference(afdm.OTFS(32, 8))[0], reference(afdm.OFDM(256))[0]
    columns = {"OFDM": (ofdm, 1), "AFDM": (frame, 1), "OTFS": (otfs, 1), "AFDM, EP": (frame, 2)}
    rows = []
    for (name, model), (rate, k) in itertools.product(
        models.items(), {"1/2": 256, "3/4": 384, "7/8": 448}.items()
    ):
        found = []
        for own, rounds in columns.values():
            equalizer = afdm.EPEqualizer(own) if rounds > 1 else None
            link = afdm.Link(own, model, equalizer, 2, *_code(k, 512), num_turbo_iter=rounds)
            found.append(needed(link, 6, 1e-2, 450_000))
        rows.append((name, rate, *map(with_margin, found), _outage(link, found[-1][0] - 0.5)))
        print(rows[-1], flush=True)
    return table(["Channel", "Rate", *columns, "Outage limit"], rows)


def five_g() -> str:
    """AFDM and a 5G slot that carry 900 bits, with estimated channels, against the speed."""
    warnings.simplefilter("ignore", afdm.SeparabilityWarning)
    speeds, grid = [3, 120, 250, 500], afdm.Frame(afdm.OFDM(1024), "zp", 24, 1875.0)
    slots = {
        "5G slot, 2 DMRS, linear": ((2, 11), "lin"),
        "5G slot, 4 DMRS, linear": ((1, 5, 9, 13), "lin"),
        "5G slot, 4 DMRS, LMMSE": ((1, 5, 9, 13), "lmmse"),
    }
    found: dict[str, list[Any]] = {name: [] for name in ("AFDM, refined, MMSE", *slots)}
    for speed in speeds:
        setting = {"speed": speed / 3.6, "carrier_frequency": 3.5e9, "delay_spread": 300e-9}
        paths = afdm.RayleighPaths.from_profile("TDL-C", grid, **setting)
        pilots = afdm.EmbeddedPilots(paths.max_delay, paths.max_doppler)
        frame = afdm.Frame(afdm.AFDM(1024, max_doppler=1), "zp", 24, 1875.0, pilots=pilots)
        links = [
            afdm.Link(frame, paths, None, 2, *_code(900, 2 * frame.num_data_symbols), csi="refined")
        ]
        for symbols, interpolation in slots.values():
            code = _code(900, 128 * (15 - len(symbols)))
            layout = {"fft_size": 64, "cyclic_prefix_length": 5, "pilot_symbols": symbols}
            links.append(
                afdm.OFDMSlot(frame, paths, 2, *code, **layout, interpolation=interpolation)
            )
        for column, link in zip(found.values(), links, strict=True):
            column.append(needed(link, 4, 0.1, 8192, 64, graph_mode="graph", early_stop=True))
        print(speed, [column[-1] for column in found.values()], flush=True)
    with plt.style.context(afdm.plots.PAPER_STYLE):
        figure, ax = plt.subplots()
        for name, column in found.items():
            ax.errorbar(speeds, *np.transpose([x or (np.nan, np.nan) for x in column]), label=name)
        ax.set(xlabel="Speed (km/h)", ylabel="$E_b/N_0$ for a BLER of 10% (dB)")
        ax.grid(alpha=0.25)
        afdm.plots.legend_below(ax)
        figure.savefig(RESULTS / "five_g.png", dpi=200)
    rows = [(name, *map(with_margin, column)) for name, column in found.items()]
    return table(["Link", *(f"{speed} km/h" for speed in speeds)], rows)
