"""Time against the frame's length and the delay spread."""

import matplotlib.pyplot as plt
import numpy as np

import sionna_afdm as afdm
from benchmarks.common import PICTURES, equalizer_job, microseconds, table

_SIZES, _SPREADS = np.array([256, 1024, 4096, 16384]), np.array([4, 8, 16, 32, 64])
_KINDS = {
    "banded MMSE": (afdm.BandedMMSEEqualizer, {}),
    "MRC-TD, K = 3": (afdm.MRCTDEqualizer, {"num_iter": 3}),
}


@plt.style.context(afdm.plots.PAPER_STYLE)
def scaling() -> str:
    """Draw the plot, and tabulate its ends."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6))
    rows = []
    for name, (kind, options) in _KINDS.items():
        jobs = [equalizer_job(kind, n=n, frames=2**21 // n, **options) for n in _SIZES.tolist()]
        per_sample = np.array(microseconds(jobs)) / _SIZES * 1e3
        jobs = [equalizer_job(kind, q=q, **options) for q in _SPREADS.tolist()]
        per_frame = np.array(microseconds(jobs))
        left.semilogx(_SIZES, per_sample, label=name, base=2)
        right.loglog(_SPREADS, per_frame, label=name)
        slope = np.polyfit(np.log(_SPREADS), np.log(per_frame), 1)[0]
        last = np.log2(per_frame[-1] / per_frame[-2])
        rows.append((name, per_sample[-1] / per_sample[0], slope, last))
    for power, style in ((1, ":"), (2, "--")):
        right.plot(
            _SPREADS,
            2 * (_SPREADS / 4) ** power,
            "k" + style,
            marker="",
            label=f"$\\propto Q^{power}$",
        )
    left.set(xlabel="N", ylabel="ns a sample", title="Q = 9", ylim=0)
    right.set(xlabel="Q", ylabel="µs a frame", title="N = 256")
    for ax, ticks in ((left, _SIZES), (right, _SPREADS)):
        ax.set_xticks(ticks, map(str, ticks))
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.25)
        ax.legend()
    figure.savefig(PICTURES / "scaling.png", dpi=150)
    header = [
        "Equalizer",
        "Time a sample, N = 16,384 over 256",
        "Exponent of Q, 4 to 64",
        "32 to 64",
    ]
    return table(header, rows)
