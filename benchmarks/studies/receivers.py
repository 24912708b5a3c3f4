"""Uncoded receivers and waveforms on the reference channel, and on Sionna's TDL models."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

import sionna_afdm as afdm
from benchmarks.common import PICTURES, reference, table
from benchmarks.studies import crossing, curve, rate


def receivers() -> str:
    """The Eb/N0 for a BER of 1e-3."""
    frame, paths = reference()
    named = {
        "MMSE": lambda _: afdm.BandedMMSEEqualizer(frame),
        "MMSE, no tail": lambda _: afdm.BandedMMSEEqualizer(frame, use_tail=False),
        "MRC-TD, 12": lambda _: afdm.MRCTDEqualizer(frame, 12),
        "EP, 2": lambda bits: afdm.EPEqualizer(frame, bits, 2),
        "EP, 4": lambda bits: afdm.EPEqualizer(frame, bits),
        "K-best": lambda bits: afdm.KBestDetector(frame, bits),
    }
    columns = []
    for bits, grid in ((2, np.arange(9, 17)), (4, np.arange(13, 32, 1.5))):
        cells = []
        for name, build in named.items():
            frames = 8192 if name == "K-best" else 32768
            link = afdm.Link(frame, paths, build(bits), bits)
            result = curve(link, grid, frames, min(frames // 16, 1024), target_rel_width=0.08)
            cells.append(crossing(result, 1e-3))
        config.seed = 1
        bound = afdm.theory.matched_filter_ber(frame, paths, grid, bits, num_draws=16384)
        columns.append([*cells, f"{np.interp(3, -np.log10(bound), grid):.2f}"])
    rows = zip([*named, "Matched-filter bound"], *columns, strict=True)
    return table(["Receiver", "QPSK, dB", "16-QAM, dB"], rows)


def floors() -> str:
    """The BER and the share of wrong frames with dense constellations."""
    frame, paths = reference()
    rows = []
    for bits, grid in ((6, [25, 40]), (8, [32, 40])):
        layers = (
            afdm.BandedMMSEEqualizer(frame),
            afdm.EPEqualizer(frame, bits),
            afdm.KBestDetector(frame, bits),
        )
        results = [
            curve(afdm.Link(frame, paths, x, bits), grid, 8192, early_stop=False) for x in layers
        ]
        for i, level in enumerate(grid):
            cells = [f"{rate(result, i)}; {result.bler[i]:.2%}" for result in results]
            rows.append((f"{2**bits}-QAM, {level} dB", *cells))
    return table(["Link", "MMSE", "EP", "K-best"], rows)


def ep_iterations() -> str:
    """The BER of EP with its default of 4 iterations, and with 50."""
    frame, eva = reference()
    ofdm = reference(afdm.OFDM(256), "cp")[0]
    slow = afdm.RayleighPaths([0, 1, 2, 3], max_doppler=0.1)
    links = {"AFDM, EVA": (frame, eva), "OFDM, EVA": (ofdm, eva), "AFDM, slow": (frame, slow)}
    cases, rows = ((6, 30.0), (6, 50.0), (8, 30.0), (8, 50.0)), []
    for name, (own, paths) in links.items():
        cells = []
        for bits, ebno_db in cases:
            rates = []
            for count in (4, 50):
                link = afdm.Link(own, paths, afdm.EPEqualizer(own, bits, count))
                config.seed = 1
                rates.append(f"{np.not_equal(*link(384, ebno_db)).mean():.1e}")
            cells.append("; ".join(rates))
        rows.append((name, *cells))
    return table(["Link", *(f"{2**bits}-QAM, {level:g} dB" for bits, level in cases)], rows)


def rounding() -> str:
    """What rounding the delays does to AFDM's lead at a BER of 1e-3."""
    frames, rows = [reference(waveform)[0] for waveform in (None, afdm.OFDM(256))], []
    pulses = {
        "rounded": None,
        "sinc": afdm.RaisedCosine(0, 6),
        "roll-off 0.25": afdm.RaisedCosine(0.25, 6),
    }
    for profile, (name, pulse) in itertools.product(("EVA", "EPA"), pulses.items()):
        paths = afdm.RayleighPaths.from_profile(
            profile, frames[0], 1.0, pulse=pulse, jakes_spectrum=False
        )
        links = (
            afdm.Link(frame, afdm.DoublySelectiveChannel(frame, paths, normalize="mean"))
            for frame in frames
        )
        results = [curve(link, np.arange(12, 25, 2), 24576) for link in links]
        first, second = (result.ebno_at(1e-3).ebno_db for result in results)
        rows.append((profile, name, *(crossing(x, 1e-3) for x in results), f"{second - first:.1f}"))
    return table(["Profile", "Delays", "AFDM, dB", "OFDM, dB", "Lead, dB"], rows)


def no_eff() -> str:
    """The mean of each symbol's error power over its ``no_eff``."""
    frame, paths = reference()
    config.seed, rows = 1, []
    for bits, levels in ((2, (0, 5, 10, 15)), (4, (14, 30)), (6, (18, 40)), (8, (25, 40))):
        link, b = (
            afdm.Link(frame, paths, None, bits),
            config.np_rng.integers(0, 2, (2048, 256 * bits)),
        )
        layers = {"MMSE": link.equalizer, "EP": afdm.EPEqualizer(frame, bits)}
        layers |= {f"MRC-TD, K = {k}": afdm.MRCTDEqualizer(frame, k) for k in (3, 12)}
        for ebno_db in levels:
            no = link.ebnodb2no(ebno_db)
            r, h = link.channel(link.transmitter(b), no)
            outputs = [layer(r, h, no) for layer in layers.values()]
            ratios = [
                np.mean(abs(x_hat - link.mapper(b)) ** 2 / variance) for x_hat, variance in outputs
            ]
            rows.append((bits, f"{ebno_db} dB", *(f"{ratio:.2f}" for ratio in ratios)))
    return table(["Bits", "Eb/N0", *layers], rows)


def tdl() -> str:
    """TDL at 500 km/h and 3.5 GHz, with a delay spread of 300 ns and all defaults."""
    frame, grid, rows = reference()[0], [10, 15, 20, 25, 300], []
    for name in "ABCDE":
        link = afdm.Link(frame, TDL(name, 300e-9, 3.5e9, min_speed=500 / 3.6))
        result = curve(link, grid, 8192, target_rel_width=0.3, early_stop=False)
        rows.append((f"TDL-{name}", link.channel.num_taps, *(rate(result, i) for i in range(5))))
    return table(["Model", "Taps", *(f"{level} dB" for level in grid[:-1]), "No noise"], rows)


def deep() -> str:
    """The reference link down to a BER of 1e-7."""
    link = afdm.Link(*reference())
    result = curve(link, np.arange(0, 33, 4), 6_000_000, target_rel_width=0.3)
    with plt.style.context(afdm.plots.PAPER_STYLE):
        result.plot(plt.figure().gca()).figure.savefig(PICTURES / "deep.png", dpi=200)
    return f"The BER is 1e-7 at {crossing(result, 1e-7)} dB.\n"
