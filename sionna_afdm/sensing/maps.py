"""Correlations over delay and Doppler shift."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import limits
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.echoes import Echoes


class DelayDopplerMap(NamedTuple):
    """A correlation on a grid. A lone target's peak is about its gain.

    Attributes:
        values: Complex ``[..., delays, dopplers]``.
        delays: In samples.
        dopplers: In subcarrier spacings.
        doppler_resolution: Half the width of a peak. In delay that is one sample.
    """

    values: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray
    doppler_resolution: float

    def sidelobes(self) -> tuple[np.ndarray, np.ndarray]:
        """The peak and the integrated sidelobe level of each map, in dB.

        The main lobe is all within one resolution cell of the peak. The first level is the highest
        value outside it, over the peak. The second is the energy outside it, over that inside.
        """
        power = abs(self.values) ** 2
        peak = power.reshape(*power.shape[:-2], -1).argmax(-1)[..., None, None]
        row, column = np.unravel_index(peak, power.shape[-2:])
        near_delay = abs(self.delays[:, None] - self.delays[row]) < 1 - 1e-9
        is_main = near_delay & (
            abs(self.dopplers - self.dopplers[column]) < self.doppler_resolution - 1e-9
        )
        if is_main.all():
            raise ValueError(
                "the map holds only the main lobe. Use a larger max_delay or max_doppler."
            )
        main, side, axes = power * is_main, power * ~is_main, (-2, -1)
        with np.errstate(divide="ignore"):
            ratios = side.max(axes) / main.max(axes), side.sum(axes) / main.sum(axes)
            return 10 * np.log10(ratios[0]), 10 * np.log10(ratios[1])

    def plot(self, ax: Any = None, floor_db: float = -40.0) -> Any:
        """Draw the first map in dB below its peak, with its sidelobe levels. Returns the axes."""
        ax = ax or plt.gca()
        first = self._replace(values=self.values.reshape(-1, *self.values.shape[-2:])[0])
        level = 20 * np.log10(np.maximum(abs(first.values) / abs(first.values).max(), 1e-9))
        mesh = ax.pcolormesh(
            self.delays, self.dopplers, level.T, vmin=floor_db, vmax=0, rasterized=True
        )
        ax.figure.colorbar(mesh, ax=ax, label="dB")
        title = "Sidelobes: peak {:.1f} dB, integrated {:.1f} dB".format(*first.sidelobes())
        ax.set(xlabel="Delay (samples)", ylabel="Doppler shift (subcarrier spacings)")
        ax.set_title(title, fontsize="medium")
        return ax


def delay_doppler_map(
    frame: Frame,
    r: Any,
    s: Any,
    *,
    max_delay: float,
    max_doppler: float,
    pulse: RaisedCosine | None = None,
    oversampling: int = 4,
    num_frames: int | None = None,
) -> DelayDopplerMap:
    """``aᴴ r / ‖s‖²``, where a is the echo of ``s`` from a unit target at each point of a grid.

    Args:
        frame: The frame.
        r: The received samples, ``[..., T]``, or ``[..., num_frames, T]``.
        s: The sent samples.
        max_delay: In samples. The map starts at 0.
        max_doppler: In subcarrier spacings, to both sides.
        pulse: The pulse of the channel. Without one, the delays are whole.
        oversampling: The least number of points in a resolution cell, along each axis.
        num_frames: The number of consecutive frames, if there is such an axis.
    """
    echoes = Echoes(frame, max_delay, pulse, num_frames)
    delays, dopplers, size = echoes.grid(max_doppler, oversampling)
    batch, received = echoes.flatten("r", as_tensor(r, tf.complex128))
    _, sent = echoes.flatten("s", as_tensor(s, tf.complex128), batch)
    entries = len(received) * max(echoes.num_taps * size, len(delays) * len(dopplers))
    limits.DENSE_ENTRIES.check("the size of the maps", entries)
    energy = np.asarray(tf.reduce_sum(kernels.abs2(sent), 1))
    if not np.isfinite(received).all() or not np.all((energy > 0) & (energy < np.inf)):
        raise ValueError("r and s must be finite, and s not all zero. Pass the sent frame as s.")
    by_lag = np.asarray(echoes.correlate(received, echoes.delayed(sent), dopplers, size))
    values = echoes.rows(delays) @ by_lag.swapaxes(1, 2) / energy[:, None, None]
    return DelayDopplerMap(
        values.reshape(*batch.shape, *values.shape[1:]), delays, dopplers, echoes.cell
    )


def ambiguity_function(
    frame: Frame,
    s: Any,
    *,
    max_delay: int,
    max_doppler: float,
    oversampling: int = 4,
    num_frames: int | None = None,
) -> DelayDopplerMap:
    """``Σ_n s[n] conj(s[n - l]) exp(j2π ν n / N) / ‖s‖²``, for whole delays l to both sides.

    The arguments are those of ``delay_doppler_map``.

    >>> frame = afdm.Frame(afdm.SingleCarrier(13), guard_length=0)
    >>> barker = [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
    >>> peak, _ = ambiguity_function(frame, barker, max_delay=12, max_doppler=0).sidelobes()
    >>> print(peak.round(1))
    -22.3
    """
    options: dict[str, Any] = {"oversampling": oversampling, "num_frames": num_frames}
    late = delay_doppler_map(frame, s, s, max_delay=max_delay, max_doppler=max_doppler, **options)
    # An early echo mirrors the late one of the opposite shift. The grid repeats after N.
    n, lags = frame.num_subcarriers, late.delays[:0:-1]
    opposite = abs((late.dopplers[:, None] + late.dopplers + n / 2) % n - n / 2).argmin(1)
    turns = np.exp(-2j * np.pi * np.outer(lags, late.dopplers) / n)
    early = late.values[..., :0:-1, :][..., opposite].conj() * turns
    return late._replace(
        values=np.concatenate([early, late.values], -2), delays=np.append(-lags, late.delays)
    )
