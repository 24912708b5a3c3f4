"""The path estimator against a search on a fine grid, and with an array against one antenna."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import Job, job, microseconds, table

_PULSE, _BOUNDS = afdm.RaisedCosine(0.25, 6), {"max_delay": 10, "max_doppler": 2}
_TARGET = [1], [4.3719], [0.6143]
_THREE = [1, 0.5j, -0.3], [4.3719, 1.2, 8.1], [0.6143, 0.5, -1.2]
_ANGLES = [0.3172, -0.4, 1.0]


def _scene(
    n: int, no: float, count: int, targets: Any = _TARGET, antennas: int | None = None
) -> tuple[afdm.Frame, Any, Any]:
    frame, config.seed = afdm.Frame(afdm.AFDM(n, max_doppler=2), "zp", 32, num_rx_ant=antennas), 1
    angles = _ANGLES[: len(targets[0])] if antennas else None
    link = afdm.Link(frame, afdm.FixedPaths(*targets, _PULSE, angles=angles))
    s = link.transmitter(config.np_rng.integers(0, 2, (count, 2 * n)))
    return frame, link.channel(s, no)[0], s


def _estimator_job(frame: afdm.Frame, r: Any, s: Any, no: float, num_paths: int = 1) -> Job:
    spacing = 0.5 if frame.antenna_shape else None
    estimator = afdm.sensing.PathEstimator(
        frame, num_paths, **_BOUNDS, pulse=_PULSE, antenna_spacing=spacing
    )
    return job(estimator, r, s, tf.constant(no), frames=len(r))


def _grid_search(frame: afdm.Frame, steps: Any, r: np.ndarray, s: np.ndarray) -> Job:
    """Two matrix products a frame, in single precision, with all tables made beforehand."""
    delays, dopplers = np.arange(0, 10, steps[0]), np.arange(-2, 2, steps[1])
    rows = _PULSE(np.arange(23) - 6 - delays[:, None]).astype("f4")
    tones = np.exp(
        2j * np.pi * np.outer(np.arange(frame.num_samples), dopplers) / frame.num_subcarriers
    ).astype("c8")

    def search(received: np.ndarray, sent: np.ndarray) -> tuple[float, float]:
        delayed = np.lib.stride_tricks.sliding_window_view(np.pad(sent, (22, 0)), len(sent))[::-1]
        energies = np.sum(rows @ (delayed.conj() @ delayed.T).real * rows, 1, keepdims=True)
        by_lag = (received * delayed.conj()) @ tones
        sums = (rows / np.sqrt(energies) @ by_lag.view("f4")).view("c8")
        row, column = np.unravel_index(abs(sums).argmax(), sums.shape)
        return delays[row], dopplers[column]

    return Job(lambda: [*map(search, r, s)], len(r))


def _antennas() -> str:
    """Eight antennas against one at 10 dB, and the errors of the angles."""
    rows, no = [], 0.1
    for targets in (_TARGET, _THREE):
        count = len(targets[0])
        scenes = [_scene(256, no, 512, targets, antennas) for antennas in (None, 8)]
        jobs = [_estimator_job(*scene, no, count) for scene in scenes]
        (frame, _, s), angles = scenes[1], _ANGLES[:count]
        least = afdm.sensing.cramer_rao_bound(
            frame, s, no, *targets, pulse=_PULSE, angles=angles, antenna_spacing=0.5
        )[2]
        error = np.mean((jobs[1].run()[3].numpy() - angles) ** 2 / least) ** 0.5
        one, eight = microseconds(jobs, 5)
        rows.append((count, one, eight, eight / one, error))
    header = ["Targets", "One antenna, µs", "Eight antennas, µs", "Time ratio"]
    return table([*header, "RMSE of the angles over the bound"], rows)


def sensing() -> str:
    """One target, at N = 256. The grid's step is twice the bound's deviation."""
    rows = []
    for snr_db in (10, 20):
        no = 10 ** (-snr_db / 10)
        frame, r, s = _scene(256, no, 512)
        least = (
            np.mean(afdm.sensing.cramer_rao_bound(frame, s, no, *_TARGET, pulse=_PULSE), (1, 2))
            ** 0.5
        )
        ours, peer = (
            _estimator_job(frame, r, s, no),
            _grid_search(frame, 2 * least, r.numpy()[:64], s.numpy()[:64]),
        )
        found = np.hstack(ours.run()[1:]), np.array(peer.run())
        errors = [np.mean(((x - np.ravel(_TARGET[1:])) / least) ** 2) ** 0.5 for x in found]
        mine, theirs = microseconds([ours, peer], 5)
        rows.append((f"{snr_db} dB", mine, errors[0], theirs, errors[1], theirs / mine))
    header = [
        "SNR",
        "Ours, µs",
        "RMSE over the bound",
        "NumPy, µs",
        "RMSE over the bound",
        "Speed-up",
    ]
    sizes = np.array([256, 1024, 4096])
    times = microseconds(
        [_estimator_job(*_scene(n, 0.1, 2**16 // n), 0.1) for n in sizes.tolist()], 5
    )
    growth = table(
        ["N", "µs", "ns over N log₂ N"],
        zip(sizes, times, 1e3 / (sizes * np.log2(sizes)) * times, strict=True),
    )
    return f"{table(header, rows)}\n{growth}\n{_antennas()}"
