"""AFDM against OFDM on the EVA channel."""

import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from sionna_afdm.analysis.figures.study import Study, eva_setup
from sionna_afdm.analysis.plots import PAPER_STYLE, legend_below
from sionna_afdm.link import Link
from sionna_afdm.receiver.equalization import (
    BandedMMSEEqualizer,
    DenseMMSEEqualizer,
    MRCTDEqualizer,
)
from sionna_afdm.simulation import SweepResult

_PAIRS = (("ZP-AFDM", "ZP-OFDM"), ("CPP-AFDM", "CP-OFDM"))
_SWEEPS = 30


def eva_link(name: str, max_doppler: float = 1.0, spacing: float = 15e3) -> Link:
    """QPSK with the banded MMSE. Its decisions do not depend on G(i,i), so the mean suffices."""
    frame, paths = eva_setup(name, max_doppler, spacing)
    return Link(frame, paths, BandedMMSEEqualizer(frame, use_tail=False, sinr="mean"))


def _gain(afdm: SweepResult, ofdm: SweepResult) -> tuple[float, float]:
    """AFDM's gain over OFDM in dB at a BER of 1e-3, and half its confidence interval."""
    try:
        first, second = afdm.ebno_at(1e-3), ofdm.ebno_at(1e-3)
    except ValueError:  # Too few frames were simulated to see errors at this BER.
        return math.nan, math.nan
    margin = math.hypot(first.high - first.low, second.high - second.low) / 2
    return second.ebno_db - first.ebno_db, margin


def detectors(study: Study) -> Figure:
    """All detectors, at 15 kHz and a Doppler shift of up to one subcarrier."""
    figure, ax = plt.subplots()
    banded, errors = {}, {}
    for name, look in zip(itertools.chain(*_PAIRS), PAPER_STYLE["axes.prop_cycle"], strict=False):
        link = eva_link(name)
        frame, paths = link.frame, link.channel.model
        banded[name] = study.curve(f"{name} banded", link, np.arange(0, 23), 1.5e5, width=0.04)
        banded[name].plot(ax, f"{name}, banded", **look | {"marker": "", "capsize": 0})

        dense = Link(frame, paths, DenseMMSEEqualizer(frame, use_tail=False))
        slow, twin = (
            study.curve(series, one, [0, 5, 10, 15], 256, batch_size=64, graph_mode="graph")
            for series, one in ((f"{name} dense", dense), (f"{name} banded, same frames", link))
        )
        slow.plot(ax, f"{name}, dense", **look | {"linestyle": ""})
        errors[name] = f"{slow.bit_errors.sum()} and {twin.bit_errors.sum()}"
        if frame.guard == "zp":
            iterative = Link(frame, paths, MRCTDEqualizer(frame, _SWEEPS, use_tail=False))
            result = study.curve(f"{name} MRC-TD", iterative, np.arange(2, 23, 4), 1e5, width=0.06)
            marker = "x" if "AFDM" in name else "*"
            result.plot(ax, f"{name}, MRC-TD", **look | {"linestyle": "", "marker": marker})
    for afdm, ofdm in _PAIRS:
        study.find(
            Pair=f"{afdm}, {ofdm}",
            Lead_in_dB="{:.2f} ± {:.2f}".format(*_gain(banded[afdm], banded[ofdm])),
            Dense_and_banded_bit_errors=f"{errors[afdm]}; {errors[ofdm]}",
        )
    legend_below(ax)
    return figure


def sensitivity(study: Study) -> Figure:
    """How AFDM's lead depends on the two parameters that the letter does not state."""
    figure, ax = plt.subplots()
    dopplers = [0.1, 0.5, 1.0, 2.0]
    for spacing in (15e3, 30e3):
        gains = []
        for doppler in dopplers:
            case = f"{spacing / 1e3:g} kHz, Doppler {doppler:g}"
            results = [
                study.curve(
                    f"{name} {case}",
                    eva_link(name, doppler, spacing),
                    np.arange(10, 27, 2),
                    32768,
                    width=0.08,
                )
                for name in _PAIRS[0]
            ]
            gains.append(_gain(*results))
            study.find(Case=case, Lead_in_dB="{:.2f} ± {:.2f}".format(*gains[-1]))
        gain, margin = np.transpose(gains)
        label = f"{spacing / 1e3:g} kHz"
        study.record(f"lead in dB at {label}", dopplers, gain, gain - margin, gain + margin)
        ax.errorbar(dopplers, gain, margin, capsize=2, label=label)
    ax.axhline(3.81, color="gray", linestyle=":", label="the letter")
    ax.set(xlabel="largest Doppler shift (subcarrier spacings)", ylabel="lead at BER 1e-3 (dB)")
    ax.set(ylim=0)
    ax.grid(alpha=0.25)
    ax.legend()
    return figure
