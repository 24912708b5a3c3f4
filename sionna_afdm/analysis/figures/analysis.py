"""The letter's analysis beside simulation, for ML and for MMSE detection."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from sionna_afdm.analysis import theory
from sionna_afdm.analysis.figures.study import Study
from sionna_afdm.analysis.plots import legend_below
from sionna_afdm.channel import RayleighPaths
from sionna_afdm.frame import AFDM, Frame
from sionna_afdm.link import Link
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer, MLDetector

MMSE_CASES = {"BPSK P=10": (1, 10), "BPSK P=4": (1, 4), "QPSK P=2": (2, 2)}


def ml_link(num_paths: int) -> Link:
    """N = 6 and BPSK. The guard is 3, as the letter's 2 is too short for four paths."""
    frame = Frame(AFDM(6, max_doppler=1), "zp", 3)
    detector = MLDetector(frame, 1, use_tail=False, hard_out=True)
    return Link(frame, RayleighPaths(range(num_paths), max_doppler=1), detector)


def mmse_link(case: str, guard: str) -> Link:
    """N = 256, a guard of 64 and a Doppler shift of up to 0.5."""
    bits, num_paths = MMSE_CASES[case]
    frame = Frame(AFDM(256, max_doppler=0.5), guard, 64)
    equalizer = BandedMMSEEqualizer(frame, use_tail=False)
    return Link(frame, RayleighPaths(range(num_paths), max_doppler=0.5), equalizer, bits)


def ml(study: Study) -> Figure:
    """ML detection against its union bound."""
    figure, ax = plt.subplots()
    ebno_db = np.arange(0, 25, 3)
    for count in (2, 3, 4):
        link = ml_link(count)
        frame, paths = link.frame, link.channel.model
        result = study.curve(f"P={count}", link, ebno_db, 8e6, width=0.15, batch_size=16384)
        draws = study.scaled(1000)
        bound = theory.ml_ber_bound(
            frame, paths, ebno_db, 1, exact=False, use_tail=False, num_draws=draws
        )
        study.record(f"P={count} bound", ebno_db, bound)
        result.plot(ax, f"P = {count}", theory=bound, theory_label=f"P = {count}, bound")
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = bound[6] / result.ber[6]
            slopes = [np.log10(rates[-3] / rates[-1]) / 0.6 for rates in (result.ber, bound)]
        study.find(
            Paths=str(count),
            BER_at_18_dB=f"{result.ber[6]:.2e}",
            Bound_over_BER=f"{ratio:.2f}",
            Slope_from_18_to_24_dB=f"{slopes[0]:.2f}",
            Slope_of_the_bound=f"{slopes[1]:.2f}",
            Least_rank=str(theory.diversity_order(frame, paths, 1, use_tail=False)),
        )
    return figure


def mmse(study: Study) -> Figure:
    """The MMSE analysis against simulation, for zero padding and the prefix."""
    figure, ax = plt.subplots()
    ebno_db = np.arange(0, 17, 2)
    for case, guard in itertools.product(MMSE_CASES, ("zp", "cpp")):
        name, link = f"{case} {guard.upper()}", mmse_link(case, guard)
        result = study.curve(name, link, ebno_db, 2e5, width=0.04)
        analytic, spread = theory.mmse_ber(
            link.frame,
            link.channel.model,
            ebno_db,
            link.num_bits_per_symbol,
            use_tail=False,
            num_draws=study.scaled(16384),
            return_std=True,
        )
        margin = 1.96 * spread
        study.record(f"{name} analysis", ebno_db, analytic, analytic - margin, analytic + margin)
        result.plot(ax, name, theory=analytic, theory_label=f"{name}, analysis")
        error = np.hypot((result.ber_high - result.ber_low) / (2 * 1.96), spread)
        ratios = result.ber / analytic
        study.find(
            Link=name,
            Simulation_over_analysis=f"{ratios.min():.2f} to {ratios.max():.2f}",
            Most_standard_errors_apart=f"{np.nanmax(abs(result.ber - analytic) / error):.1f}",
        )
    legend_below(ax)
    return figure
