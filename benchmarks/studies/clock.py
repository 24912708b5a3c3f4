"""Results that need the channel's clock: HARQ against the speed, and guards that are too short."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import sionna_afdm as afdm
from benchmarks.common import PICTURES
from benchmarks.studies import curve

_N, _CARRIER = 256, 3.5e9
_SPEEDS_KMH = (1, 10, 30, 100, 200, 350, 500)
_GUARDS = (0, 4, 8, 16, 24, 32, 46)


def _tdl_c(frame: afdm.Frame, delay_spread: float, kmh: float) -> afdm.RayleighPaths:
    motion = {"speed": kmh / 3.6, "carrier_frequency": _CARRIER}
    return afdm.RayleighPaths.from_profile("TDL-C", frame, delay_spread=delay_spread, **motion)


def _draw(
    ax: plt.Axes, x: Sequence[float], results: list[afdm.SweepResult], metric: str, label: str
) -> None:
    """One point of each result, with its 95% interval."""
    value, low, high = (
        np.ravel([getattr(result, metric + end) for result in results])
        for end in ("", "_low", "_high")
    )
    ax.errorbar(x, value, [value - low, high - value], label=label)
    ax.grid(alpha=0.25)
    print(label, metric, value.round(4), flush=True)


@plt.style.context(afdm.plots.PAPER_STYLE)
def harq_speed() -> str:
    """The throughput, and the blocks that four transmissions leave wrong."""
    chirps = afdm.Frame(afdm.AFDM(_N, max_doppler=0.2), "cpp", 22)
    tones = afdm.Frame(afdm.OFDM(_N), "cp", 22)
    curves = {
        "AFDM": (chirps, {}),
        "OFDM, MMSE": (tones, {}),
        "OFDM, one tap": (tones, {"equalizer": afdm.OneTapEqualizer(tones)}),
        "AFDM, independent": (chirps, {"harq_interval": math.inf}),
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.9))
    harq = {"code": afdm.TransportBlock(24, _N), "rv": (0, 2, 3, 1)}
    for label, (frame, options) in curves.items():
        links = (afdm.Link(frame, _tdl_c(frame, 300e-9, x), **harq, **options) for x in _SPEEDS_KMH)
        results = [curve(x, None, 8192, 4096, esno_db=[10], graph_mode=None) for x in links]
        _draw(left, _SPEEDS_KMH, results, "spectral_efficiency", label)
        _draw(right, _SPEEDS_KMH, results, "bler", label)
    left.set(xlabel="Speed (km/h)", ylabel="Throughput (bit/s/Hz)")
    right.set(xlabel="Speed (km/h)", ylabel="BLER after four transmissions", yscale="log")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(PICTURES / "harq_speed.png", dpi=150)
    return ""


@plt.style.context(afdm.plots.PAPER_STYLE)
def guard_length() -> str:
    """The BLER of 64-QAM at the rate 3/4, from no guard to one that covers the channel."""
    chirps, tones = afdm.AFDM(_N, max_doppler=0.03), afdm.OFDM(_N)
    curves = {
        "ZP-AFDM": (chirps, "zp", afdm.BandedMMSEEqualizer),
        "CPP-AFDM": (chirps, "cpp", afdm.BandedMMSEEqualizer),
        "CP-OFDM, MMSE": (tones, "cp", afdm.BandedMMSEEqualizer),
        "CP-OFDM, one tap": (tones, "cp", afdm.OneTapEqualizer),
    }
    encoder = afdm.LDPC5GEncoder(1152, 1536, 6)
    figure, ax = plt.subplots(figsize=(4.6, 3.2))
    for label, (waveform, guard, receiver) in curves.items():
        results = []
        for length in _GUARDS:
            frame = afdm.Frame(waveform, guard, length, allow_overlap=True)
            parts = receiver(frame), 6, encoder, afdm.LDPC5GDecoder(encoder)
            link = afdm.Link(frame, _tdl_c(frame, 1e-6, 120), *parts)
            results.append(curve(link, [17], 8192, graph_mode=None))
        _draw(ax, _GUARDS, results, "bler", label)
    ax.set(xlabel="Guard length (samples)", ylabel="BLER", yscale="log")
    ax.legend()
    figure.savefig(PICTURES / "guard_length.png", dpi=150)
    return ""
