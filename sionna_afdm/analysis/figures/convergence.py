"""The BER of MRC-TD against its number of iterations."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from sionna_afdm.analysis.figures.eva import eva_link
from sionna_afdm.analysis.figures.study import LETTER_SWEEPS, Study
from sionna_afdm.analysis.plots import legend_below
from sionna_afdm.link import Link
from sionna_afdm.receiver.equalization import MRCTDEqualizer

_COUNTS = np.array([*range(1, 17), 18, 20, 24])
_FRAMES = 32768


def convergence(study: Study) -> Figure:
    """The BER of MRC-TD for each number of iterations K, beside the BER of the MMSE.

    All receivers see the same frames, so the ratios of their BERs are more accurate than the BERs.
    """
    figure, ax = plt.subplots()
    reference, ebno_db = eva_link("ZP-AFDM"), list(LETTER_SWEEPS)
    frame, paths = reference.frame, reference.channel.model
    limits = study.curve("MMSE", reference, ebno_db, _FRAMES).ber
    links = (Link(frame, paths, MRCTDEqualizer(frame, k, use_tail=False)) for k in _COUNTS)
    curves = [
        study.curve(f"K={k}", link, ebno_db, _FRAMES).ber
        for k, link in zip(_COUNTS, links, strict=True)
    ]
    for level, rates, limit in zip(ebno_db, np.transpose(curves), limits, strict=True):
        ax.semilogy(_COUNTS, rates, markersize=3, label=f"{level} dB")
        ax.axhline(limit, color="gray", linewidth=0.5, label="MMSE" * (level == ebno_db[-1]))
        claimed, close = LETTER_SWEEPS[level], _COUNTS[rates <= 1.1 * limit]
        mark: dict[str, Any] = {"color": "k", "linestyle": "", "marker": "*", "markersize": 9}
        ax.plot(
            claimed, rates[claimed - 1], label="the letter's K" * (level == ebno_db[-1]), **mark
        )
        study.find(
            Point=f"{level} dB",
            K_in_the_letter=str(claimed),
            Its_BER_over_the_MMSE=f"{rates[claimed - 1] / limit:.3f}",
            Least_K_within_a_tenth=str(close[0]) if len(close) else "over 24",
        )
    ax.set(xlabel="Iterations K", ylabel="BER")
    ax.grid(alpha=0.25)
    legend_below(ax, 3)
    return figure
