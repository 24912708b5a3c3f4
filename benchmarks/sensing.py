"""The time and the accuracy of the path estimator."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import job, microseconds, table

_PULSE, _BOUNDS = afdm.RaisedCosine(0.25, 6), {"max_delay": 10, "max_doppler": 2}
#: The gains, the delays and the Doppler shifts.
_TARGETS = [1, 0.5j, -0.3], [4.3719, 1.2, 8.1], [0.6143, 0.5, -1.2]
_ANGLES = [0.3172, -0.4, 1.0]
_FRAMES, _NO = 512, 0.1


def _row(count: int, antennas: int | None) -> tuple[Any, ...]:
    config.seed = 1
    frame = afdm.Frame(afdm.AFDM(256, max_doppler=2), "zp", 32, num_rx_ant=antennas)
    targets = [values[:count] for values in _TARGETS]
    spacing = {"antenna_spacing": 0.5} if antennas else {}
    geometry = spacing | {"angles": _ANGLES[:count]} if antennas else {}
    link = afdm.Link(frame, afdm.FixedPaths(*targets, _PULSE, **geometry))
    s = link.transmitter(config.np_rng.integers(0, 2, (_FRAMES, 512)))
    r, _ = link.channel(s, _NO)

    estimator = afdm.sensing.PathEstimator(frame, count, **_BOUNDS, pulse=_PULSE, **spacing)
    search = job(estimator, r, s, tf.constant(_NO), frames=_FRAMES)
    bounds = afdm.sensing.cramer_rao_bound(frame, s, _NO, *targets, pulse=_PULSE, **geometry)
    errors = np.array(search.run()[1:3]) - np.array(targets[1:])[:, None]
    over_bound = np.mean(errors**2 / np.array(bounds[:2])) ** 0.5
    return count, antennas or 1, microseconds([search], 5)[0], f"{over_bound:.2f}"


def sensing() -> str:
    """At N = 256 and 10 dB. The error is that of the delays and the Doppler shifts."""
    rows = [_row(1, None), _row(3, None), _row(1, 8)]
    return table(["Targets", "Antennas", "µs a frame", "RMSE over the bound"], rows)
