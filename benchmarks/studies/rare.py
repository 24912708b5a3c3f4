"""Rare errors: how often the intervals hold, how they compare with plain sweeps, and their cost."""

import time
import warnings
from typing import Any

import numpy as np
from scipy import integrate, optimize

import sionna_afdm as afdm
from benchmarks.common import reference, table

_RUNS = 200


def rare(link: Any, ebno_db: Any, **options: Any) -> afdm.SweepResult:
    """A sweep to ±30%, whose doubts are left to its ``status``."""
    defaults = {"target_rel_width": 0.6, "seed": 1, "progress": False, "rare": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the interval at")
        return afdm.sweep(link, ebno_db, early_stop=False, **defaults | options)


def _flat(branches: int, k_factor_db: float | None = None) -> afdm.Link:
    frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), guard_length=0, num_rx_ant=branches)
    return afdm.Link(frame, afdm.RayleighPaths([0], max_doppler=0, k_factor_db=k_factor_db))


def _flat_ber(ebno_db: float, branches: int, k_factor_db: float | None) -> float:
    """Craig's integral over the moment-generating function of the combined SNR."""
    k, snr = 0 if k_factor_db is None else 10 ** (k_factor_db / 10), 10 ** (ebno_db / 10)

    def integrand(angle: float) -> float:
        scatter = (1 + k) * np.sin(angle) ** 2
        return (scatter / (scatter + snr) * np.exp(-k * snr / (scatter + snr))) ** branches

    return integrate.quad(integrand, 0, np.pi / 2, epsabs=0)[0] / np.pi


def _coverage_row(name: str, channel: tuple[int, float | None], ber: float) -> tuple[Any, ...]:
    level = optimize.brentq(lambda x: np.log(_flat_ber(x, *channel) / ber), 0, 130)
    # Each Eb/N0 has its own seed, so these points are independent runs of one compiled program.
    result = rare(_flat(*channel), level + 1e-4 * np.arange(_RUNS), target_rel_width=10)
    exact = np.array([_flat_ber(x, *channel) for x in result.ebno_db])
    covers, ratios = (result.ber_low < exact) & (exact < result.ber_high), result.ber / exact
    mean = f"{ratios.mean():.3f} ± {1.96 * ratios.std() / _RUNS**0.5:.3f}"
    return name, f"{level:.1f} dB", f"{ber:g}", f"{covers.mean():.1%}", result.trusted.sum(), mean


def coverage() -> str:
    """The share of the intervals that hold the closed form, when each run stops once trusted."""
    channels = {
        "Rayleigh, 1 antenna": (1, None),
        "Rayleigh, 2 antennas": (2, None),
        "Rayleigh, 4 antennas": (4, None),
        "Rician, K = 6 dB": (1, 6.0),
    }
    rows = [_coverage_row(*x, ber) for x in channels.items() for ber in (1e-7, 1e-12)]
    return table(["Flat fading", "Eb/N0", "BER", "Covered", "Trusted", "Mean over exact"], rows)


def _ep() -> afdm.Link:
    frame, paths = reference()
    return afdm.Link(frame, paths, equalizer=afdm.EPEqualizer(frame))


def _coded(frame: afdm.Frame, paths: Any, n: int) -> afdm.Link:
    encoder = afdm.LDPC5GEncoder(n // 2, n)
    return afdm.Link(frame, paths, encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder))


def _short(waveform: Any = None, guard: str = "zp", **options: Any) -> tuple[afdm.Frame, Any]:
    frame = afdm.Frame(waveform or afdm.AFDM(32, max_doppler=1.0), guard, 4, **options)
    return frame, afdm.RayleighPaths([0, 1, 3], max_doppler=1.0)


def _with_pilots() -> afdm.Link:
    waveform, pilots = afdm.AFDM(64, max_doppler=1.0, doppler_margin=1), afdm.EmbeddedPilots(3, 1.0)
    return afdm.Link(*_short(waveform, pilots=pilots, num_rx_ant=2), csi="estimated")


def _with_margin(result: afdm.SweepResult, metric: str) -> str:
    _, (rate,), (low,), (high,) = result.curve(metric)
    text = f"{rate:.2e} ± {(high - low) / 2 / rate:.0%}"
    return text if result.trusted[0] else f"{text}, not trusted"


def agreement() -> str:
    """Both methods on the same points, and the time that each needs for the same precision."""
    otfs = _short(afdm.OTFS(8, 4), "cp", num_rx_ant=2)
    links = {
        "Reference, MMSE": (afdm.Link(*reference()), 32, "ber"),
        "Reference, EP": (_ep(), 24, "ber"),
        "Reference, LDPC (512, 256)": (_coded(*reference(), 512), 16, "bler"),
        "Short, OTFS, 2 antennas": (afdm.Link(*otfs), 18, "ber"),
        "Short, OFDM, LDPC (64, 32)": (_coded(*_short(afdm.OFDM(32), "cp"), 64), 24, "bler"),
        "Short, 2 × 3 antennas": (afdm.Link(*_short(num_tx_ant=2, num_rx_ant=3)), 15, "ber"),
        "Short, 2 antennas, pilots": (_with_pilots(), 21, "ber"),
    }
    rows, limits = [], {"target_rel_width": 0.4, "max_frames": 10**8, "max_seconds": 90}
    for name, (link, level, metric) in links.items():
        pair = rare(link, [level], **limits), rare(link, [level], seed=2, rare=False, **limits)
        curves = [np.ravel(x.curve(metric)) for x in pair]
        variances = [np.log(high / low) ** 2 / (2 * 1.96) ** 2 for _, _, low, high in curves]
        distance = np.log(curves[0][1] / curves[1][1]) / np.sqrt(sum(variances))
        saved = pair[1].seconds[0] * variances[1] / (pair[0].seconds[0] * variances[0])
        assert pair[0].weighted[0], f"{name} has frequent errors"
        rates = (_with_margin(x, metric) for x in pair)
        rows.append((name, f"{metric.upper()}, {level} dB", *rates, f"{distance:+.1f} σ", saved))
    return table(["Link", "Point", "`rare=True`", "Plain", "Distance", "Speed-up"], rows)


def _timed(link: afdm.Link, level: float, **options: Any) -> tuple[afdm.SweepResult, float]:
    start = time.perf_counter()
    return rare(link, [level], **options), time.perf_counter() - start


def depth() -> str:
    """The whole time for deep points, against what a plain sweep would take at its speed there."""
    points = [
        ("Flat Rayleigh, 4 antennas", _flat(4), 28, "ber"),
        ("Reference, LDPC (512, 256)", _coded(*reference(), 512), 22, "bler"),
    ]
    rows = []
    for name, link, level, metric in points:
        result, seconds = _timed(link, level, max_seconds=120)
        speed = rare(link, [level], rare=False, max_seconds=3).throughput[0]
        _, _, low, high = np.ravel(result.curve("bler"))
        plain = (2 * 1.96 / np.log(high / low)) ** 2 / result.bler[0] / speed
        point = f"{metric.upper()}, {level} dB"
        rows.append((name, point, _with_margin(result, metric), seconds, plain, plain / seconds))
    return table(["Link", "Point", "Rate", "Seconds", "Plain, seconds", "Speed-up"], rows)
