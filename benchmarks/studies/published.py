"""Published error rates and requirements, beside ours. The tests repeat a cheap point of each."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import table
from benchmarks.studies import curve

#: Raviteja et al., figures 6 and 8, as read from the plots: the BER at each Es/N0 in dB.
RAVITEJA_QPSK = {10: 1.3e-2, 15: 2.2e-4, 18: 1.6e-5}
RAVITEJA_16QAM = {20: 1.2e-2, 25: 1.5e-3, 30: 1.8e-4}
#: The settings of the authors' own code.
AUTHORS: dict[str, Any] = {"num_iter": 200, "damping": 0.4}
#: TS 38.104, section 8.2.1: the profile, its Doppler shift in Hz, the MCS, and the Es/N0 in dB.
PUSCH = (("TDL-B100", 400, 2, -2.3), ("TDL-C300", 100, 16, 10.1), ("TDL-A30", 10, 20, 12.3))
_CANDIDATES, _DRAWS = 20_000, 32


def raviteja_link(grid: tuple[int, int], kmh: float, bits: int, **options: Any) -> afdm.Link:
    """OTFS with one prefix, on EVA with one Jakes shift a path, at 15 kHz and 4 GHz."""
    frame = afdm.Frame(afdm.OTFS(*grid), "cp", 20, bandwidth=grid[0] * 15e3)
    paths = afdm.RayleighPaths.from_profile(
        "EVA", frame, speed=kmh / 3.6, carrier_frequency=4e9, pulse=None
    )
    return afdm.Link(frame, paths, afdm.MessagePassingDetector(frame, bits, **options), bits)


def _gap(published: dict[int, float], esno_db: int, ber: float) -> str:
    """``esno_db``, less the Es/N0 at which the published curve has this BER."""
    levels, logs = np.array(list(published), float), -np.log(list(published.values()))
    pair = slice(0, 2) if -math.log(ber) < logs[1] else slice(1, 3)
    slope = np.diff(levels[pair])[0] / np.diff(logs[pair])[0]
    return f"{esno_db - (levels[1] + slope * (-math.log(ber) - logs[1])):+.1f}"


def _cell(ber: float, low: float, high: float) -> str:
    return f"{ber:.1e} ({low:.1e} to {high:.1e})"


def _ber_over_fades(link: afdm.Link, esno_db: float) -> tuple[float, float, float]:
    """The BER with its 95% interval. Weak channels are drawn more often, and count for less.

    A frame has so many bits that the scatter of the BER is all that of the channels' power.
    """
    config.seed, frame, paths = 1, link.frame, link.channel.model
    gains, shifts = map(np.asarray, paths.draw(_CANDIDATES))
    no = 10 ** (-esno_db / 10)
    likely = afdm.theory.awgn_ber(0.7 * np.sum(abs(gains) ** 2, 1) / no, 2)
    chances = 0.9 * likely / likely.sum() + 0.1 / _CANDIDATES
    chosen = config.np_rng.choice(_CANDIDATES, _DRAWS, p=chances / chances.sum())
    weighted = []
    for pair in chosen.reshape(-1, 2):
        bits = config.np_rng.integers(0, 2, (2, link.num_info_bits))
        models = [afdm.FixedPaths(gains[i], paths.delays, shifts[i]) for i in pair]
        sent = zip(models, link.transmitter(bits), strict=True)
        r, h = zip(*(afdm.DoublySelectiveChannel(frame, x)(s, no) for x, s in sent), strict=True)
        found = link.receiver(tf.stack(r), tf.stack(h), no)
        errors = np.mean(found != bits, 1)
        weighted += list(errors / (_CANDIDATES * chances[pair]))
    ber, margin = np.mean(weighted), 1.96 * np.std(weighted, ddof=1) / _DRAWS**0.5
    return ber, max(ber - margin, 0), ber + margin


def raviteja_qpsk() -> str:
    """Figure 6: 512 × 128, 4-QAM, 500 km/h."""
    link, rows = raviteja_link((512, 128), 500, 2, **AUTHORS), []
    for esno_db, published in RAVITEJA_QPSK.items():
        found = _ber_over_fades(link, esno_db)
        gap = _gap(RAVITEJA_QPSK, esno_db, found[0])
        bound = _matched_filter_ber(link.channel.model, esno_db)
        rows.append((esno_db, f"{published:.1e}", _cell(*found), gap, f"{bound:.1e}"))
        print(rows[-1], flush=True)
    return table(["Es/N0, dB", "Published", "Ours", "Gap, dB", "Matched-filter bound"], rows)


def _matched_filter_ber(paths: afdm.RayleighPaths, esno_db: float) -> float:
    """The BER of figure 6 without any interference, by Craig's form of the Q-function.

    Paths of one delay count as one if their Doppler shifts are too close for the frame to tell.
    """
    config.seed = 1
    shifts, delays = np.asarray(paths.draw(_CANDIDATES)[1], float), np.asarray(paths.delays)
    overlaps = np.sinc(shifts[:, None] - shifts[..., None]) * (delays == delays[:, None])
    powers = np.linalg.eigvalsh(overlaps * np.sqrt(np.outer(paths.powers, paths.powers)))
    sines = np.sin((np.arange(64) + 0.5) * np.pi / 128)
    factors = 1 + 10 ** (esno_db / 10) * powers[..., None] / (2 * sines**2)
    return float(np.mean(1 / np.prod(factors, 1)) / 2)


def raviteja_16qam() -> str:
    """Figure 8: 128 × 16, 16-QAM, 120 km/h."""
    rows = []
    for name, options in {"The authors'": AUTHORS, "Our defaults": {}}.items():
        link = raviteja_link((128, 16), 120, 4, **options)
        result = curve(link, None, 512, 64, esno_db=list(RAVITEJA_16QAM), early_stop=False)
        for esno_db, *found in zip(RAVITEJA_16QAM, *result.curve()[1:], strict=True):
            gap = _gap(RAVITEJA_16QAM, esno_db, found[0])
            rows.append((name, esno_db, f"{RAVITEJA_16QAM[esno_db]:.1e}", _cell(*found), gap))
    return table(["Settings", "Es/N0, dB", "Published", "Ours", "Gap, dB"], rows)


def bemani_paths(count: int, max_doppler: int = 1) -> afdm.RayleighPaths:
    """Paths of equal power at neighbouring delays, each with a whole Jakes shift."""
    return afdm.RayleighPaths(range(count), max_doppler=max_doppler, integer_doppler=True)


def bemani_frame(n: int) -> afdm.Frame:
    """AFDM for shifts of up to one spacing."""
    return afdm.Frame(afdm.AFDM(n, max_doppler=1), "cpp", 3)


def combining_ber(esno_db: Any, branches: int) -> Any:
    """BPSK over so many Rayleigh paths of equal power, with no interference."""
    snr = 10 ** (np.asarray(esno_db) / 10) / branches
    half = (1 - np.sqrt(snr / (1 + snr))) / 2
    terms = (math.comb(branches - 1 + i, i) * (1 - half) ** i for i in range(branches))
    return half**branches * sum(terms)


def bemani_slopes() -> str:
    """N = 16, BPSK and ML: the decades that the BER falls in 10 dB."""
    frame, rows = bemani_frame(16), []
    for count, levels in {2: [12, 18], 3: [10, 15], 4: [9, 13]}.items():
        detector = afdm.MLDetector(frame, 1, hard_out=True)
        link = afdm.Link(frame, bemani_paths(count), detector, 1)
        result = curve(link, None, 200_000, esno_db=levels, target_rel_width=0.15)
        step = (levels[1] - levels[0]) / 10
        slope, ideal = (
            np.log10(x[0] / x[1]) / step for x in (result.ber, combining_ber(levels, count))
        )
        margin = np.hypot(*np.log10(result.ber_high / result.ber_low)) / 2 / step
        config.seed = 1
        order = afdm.theory.diversity_order(bemani_frame(12), bemani_paths(count), 1, num_draws=4)
        rows.append(
            (count, order, "{} to {}".format(*levels), f"{slope:.2f} ± {margin:.2f}", ideal)
        )
        print(rows[-1], flush=True)
    header = ["Paths, P", "Our limit", "Es/N0, dB", "Our slope", "Ideal slope"]
    return table(header, rows)


def bemani_links() -> dict[str, afdm.Link]:
    """N = 256, QPSK and the MMSE, on three paths with shifts of up to two spacings."""
    waveforms = {
        "AFDM": afdm.AFDM(256, max_doppler=2),
        "OTFS": afdm.OTFS(16, 16),
        "OFDM": afdm.OFDM(256),
    }
    return {x: afdm.Link(afdm.Frame(w, "cpp", 2), bemani_paths(3, 2)) for x, w in waveforms.items()}


def bemani_otfs() -> str:
    """The Es/N0 for two BERs."""
    rows = []
    for name, link in bemani_links().items():
        result = curve(link, None, 200_000, esno_db=range(10, 32, 2), target_rel_width=0.04)
        found = [result.esno_at(x) for x in (1e-2, 1e-3)]
        rows.append((name, *(f"{x:.2f} ± {(high - low) / 2:.2f}" for x, low, high in found)))
    return table(["Waveform", "BER 1e-2, dB", "BER 1e-3, dB"], rows)


def pusch_link(profile: str, hertz: float, mcs: int, **options: Any) -> afdm.Link:
    """25 resource blocks at 15 kHz, two symbols of pilots, 1 × 2 antennas and one tap."""
    slot = afdm.BlockWaveform(afdm.OFDM(300), 14)
    shared: dict[str, Any] = {"bandwidth": 4.5e6, "num_blocks": 14, "num_rx_ant": 2}
    grid = afdm.Frame(slot, "cp", 21, **shared)
    pulse = afdm.RaisedCosine(0, 4)
    paths = afdm.RayleighPaths.from_profile(profile, grid, max_doppler_hz=hertz, pulse=pulse)
    pilots = afdm.BlockPilots(paths.max_delay, paths.max_doppler, [2, 11])
    frame = afdm.Frame(slot, "cp", 21, pilots=pilots, **shared)
    channel = afdm.DoublySelectiveChannel(frame, paths, normalize="mean")
    block = afdm.TransportBlock(mcs, frame.num_data_symbols)
    options = {"csi": "estimated", "rv": (0, 2, 3, 1)} | options
    return afdm.Link(frame, channel, afdm.OneTapEqualizer(frame), code=block, **options)


def pusch() -> str:
    """The Es/N0 for 70% of the peak throughput."""
    rows = []
    for profile, hertz, mcs, required in PUSCH:
        cells = []
        for options in ({}, {"rv": None}, {"csi": "perfect"}):
            link, metric = pusch_link(profile, hertz, mcs, **options), "spectral_efficiency"
            result = curve(link, None, 1536, 64, esno_db=required + np.arange(-5, 1))
            level, low, high = result.esno_at(0.7 * link.peak_spectral_efficiency, metric)
            cells.append(f"{level:.2f} ± {(high - low) / 2:.2f}")
        rows.append((f"{profile}, {hertz} Hz", mcs, f"{link.num_info_bits:,}", required, *cells))
        print(rows[-1], flush=True)
    header = ["Channel", "MCS", "Bits", "Required", "Ours", "Without HARQ", "With the true taps"]
    return table(header, rows)
