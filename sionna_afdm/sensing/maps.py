"""Correlations over delay, Doppler shift and angle."""

from typing import Any, NamedTuple, cast

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, checks, limits
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.array import array_of, check_one_sender
from sionna_afdm.sensing.echoes import Echoes

_LABELS = {
    "delay": "Delay (samples)",
    "doppler": "Doppler shift (subcarrier spacings)",
    "angle": "Angle (degrees)",
}


def _are_near(points: np.ndarray, cell: float, period: float = np.inf) -> np.ndarray:
    """``[points, points]``: whether each pair of points lies within one resolution cell."""
    distances = abs(points[:, None] - points)
    return np.minimum(distances, period - distances) < cell - 1e-9


def _sidelobes(values: np.ndarray, *are_near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peak and integrated sidelobe levels, over the last ``len(are_near)`` axes."""
    power = abs(values) ** 2
    rank = len(are_near)
    axes = tuple(range(-rank, 0))
    peak = power.reshape(*power.shape[:-rank], -1).argmax(-1)
    is_main = np.ones(power.shape, bool)
    peak_indices = np.unravel_index(peak, power.shape[-rank:])
    for axis, table, index in zip(axes, are_near, peak_indices, strict=True):
        is_main &= np.expand_dims(table[index], [other for other in axes if other != axis])
    if is_main.all():
        raise ValueError("the map holds only the main lobe. Use a larger max_delay or max_doppler.")
    main, side = power * is_main, power * ~is_main
    with np.errstate(divide="ignore"):
        ratios = side.max(axes) / main.max(axes), side.sum(axes) / main.sum(axes)
        return 10 * np.log10(ratios[0]), 10 * np.log10(ratios[1])


def _draw(
    ax: Axes | None,
    axes: dict[str, np.ndarray],
    sizes: np.ndarray,
    floor_db: float,
    sidelobes: tuple[np.ndarray, np.ndarray],
) -> Axes:
    """Draw ``sizes`` over the two named ``axes``, in dB below their peak."""
    ax = plt.gca() if ax is None else checks.instance("ax", ax, Axes, "one of Matplotlib's Axes")
    level = 20 * np.log10(np.maximum(sizes / sizes.max(), 1e-9))
    mesh = ax.pcolormesh(*axes.values(), level.T, vmin=floor_db, vmax=0, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="dB")
    xlabel, ylabel = (_LABELS[name] for name in axes)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    title = "Sidelobes: peak {:.1f} dB, integrated {:.1f} dB".format(*sidelobes)
    ax.set_title(title, fontsize="medium")
    return ax


class DelayDopplerMap(NamedTuple):
    """The correlation of the received samples with echoes on a grid of delays and Doppler shifts.

    The peak of a single target is about equal to the target's gain.

    Attributes:
        values: The correlations, complex ``[..., delays, dopplers]``.
        delays: The grid's delays, in samples.
        dopplers: The grid's Doppler shifts, in subcarrier spacings.
        doppler_resolution: Half the width of a peak, in subcarrier spacings. Along the delays, half
            the width is one sample.
    """

    values: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray
    doppler_resolution: float

    def sidelobes(self) -> tuple[np.ndarray, np.ndarray]:
        """The peak and the integrated sidelobe level of each map, in dB.

        The main lobe is everything within one resolution cell of the peak. The peak sidelobe level
        is the highest value outside the main lobe, relative to the peak. The integrated sidelobe
        level is the energy outside the main lobe, relative to the energy inside.
        """
        near_doppler = _are_near(self.dopplers, self.doppler_resolution)
        return _sidelobes(self.values, _are_near(self.delays, 1), near_doppler)

    def plot(self, ax: Axes | None = None, floor_db: float = -40.0) -> Axes:
        """Draw the first map in dB below its peak, with its sidelobe levels. Returns the axes."""
        first = self._replace(values=self.values.reshape(-1, *self.values.shape[-2:])[0])
        axes = {"delay": self.delays, "doppler": self.dopplers}
        return _draw(ax, axes, abs(first.values), floor_db, first.sidelobes())


class DelayDopplerAngleMap(NamedTuple):
    """A ``DelayDopplerMap`` for each direction of an array.

    Attributes:
        values: The correlations, complex ``[..., delays, dopplers, angles]``.
        delays: The grid's delays, in samples.
        dopplers: The grid's Doppler shifts, in subcarrier spacings.
        angles: The grid's angles from broadside, in radians. Their sines are evenly spaced.
        doppler_resolution: Half the width of a peak, in subcarrier spacings. Along the delays, half
            the width is one sample.
        sine_resolution: Half the width of a peak, in the sine of the angle.
        antenna_spacing: The distance between neighbouring antennas, in wavelengths.
    """

    values: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray
    angles: np.ndarray
    doppler_resolution: float
    sine_resolution: float
    antenna_spacing: float

    def sidelobes(self) -> tuple[np.ndarray, np.ndarray]:
        """The two levels of ``DelayDopplerMap.sidelobes``, over all three axes.

        A main lobe near one end of the angles may continue at the other end. The grating lobes of
        a spacing above 0.5 count as sidelobes.
        """
        near_doppler = _are_near(self.dopplers, self.doppler_resolution)
        period = 1 / self.antenna_spacing if self.antenna_spacing <= 0.5 else np.inf
        near_angle = _are_near(np.sin(self.angles), self.sine_resolution, period)
        return _sidelobes(self.values, _are_near(self.delays, 1), near_doppler, near_angle)

    def plot(
        self, ax: Axes | None = None, floor_db: float = -40.0, *, x: str = "delay", y: str = "angle"
    ) -> Axes:
        """Draw the first map in dB below its peak, with its sidelobe levels. Returns the axes.

        ``x`` and ``y`` are two of ``"delay"``, ``"doppler"`` and ``"angle"``. Each point shows the
        highest value along the third axis.
        """
        names = list(_LABELS)
        x = checks.choice("x", x, names)
        y = checks.choice("y", y, [name for name in names if name != x])
        first = self._replace(values=self.values.reshape(-1, *self.values.shape[-3:])[0])
        sizes = np.moveaxis(abs(first.values), [names.index(x), names.index(y)], [0, 1]).max(2)
        points = {"delay": self.delays, "doppler": self.dopplers, "angle": np.rad2deg(self.angles)}
        ax = _draw(ax, {x: points[x], y: points[y]}, sizes, floor_db, first.sidelobes())
        if "angle" in (x, y):  # The outer cells are wide, and would reach beyond ±90°.
            set_limits = ax.set_xlim if x == "angle" else ax.set_ylim
            set_limits(*points["angle"][[0, -1]])
        return ax


def delay_doppler_map(
    frame: Frame,
    r: ArrayLike,
    s: ArrayLike,
    *,
    max_delay: float,
    max_doppler: float,
    pulse: RaisedCosine | None = None,
    oversampling: int = 4,
    num_frames: int | None = None,
    antenna_spacing: float | None = None,
) -> DelayDopplerMap | DelayDopplerAngleMap:
    """Correlate the received samples with the sent ones, over delay and Doppler shift.

    The value at each point of the grid is ``aᴴ r / ‖s‖²``, where a is the echo of ``s`` from a
    target of unit gain at that point.

    With an ``antenna_spacing``, the grid has angles too, and the result is a
    ``DelayDopplerAngleMap``. Its values are means over the antennas.

    Args:
        r: The received samples, ``[..., T]``, or ``[..., num_frames, T]``. Any antenna axis
            comes before T.
        s: The sent samples.
        max_delay: The largest delay, in samples. The map starts at 0.
        max_doppler: The largest Doppler shift, positive or negative, in subcarrier spacings.
        pulse: The pulse of the channel. Without one, the delays are integers.
        oversampling: The least number of points in a resolution cell, along each axis.
        num_frames: The number of consecutive frames, if ``r`` and ``s`` have an axis for them.
        antenna_spacing: The distance between the frame's receive antennas, in wavelengths.
    """
    array = array_of(frame, antenna_spacing)
    echoes = Echoes(frame, max_delay, pulse, num_frames, array)
    delays, dopplers, size = echoes.grid(max_doppler, oversampling)
    batch, received = echoes.flatten("r", as_tensor(r, tf.complex128))
    _, sent = echoes.flatten("s", as_tensor(s, tf.complex128), batch)
    sines = array.sines(2, oversampling) if array else np.zeros(1)
    sums = echoes.num_antennas * echoes.num_taps * size
    entries = len(received) * max(sums, len(delays) * len(dopplers) * len(sines))
    limits.DENSE_ENTRIES.check("the size of the maps", entries)
    energy = np.asarray(tf.reduce_sum(kernels.abs2(sent), 1))
    if not np.isfinite(received).all() or not np.all((energy > 0) & (energy < np.inf)):
        raise ValueError("r and s must be finite, and s not all zero. Pass the sent frame as s.")
    by_lag = np.asarray(echoes.correlate(received, echoes.delayed(sent), dopplers, size))
    energies = np.repeat(energy, echoes.num_antennas)[:, None, None]
    values = echoes.rows(delays) @ by_lag.swapaxes(1, 2) / energies
    values = values.reshape(*batch.shape, *frame.rx_shape, *values.shape[1:])
    if array is None:
        return DelayDopplerMap(values, delays, dopplers, echoes.cell)
    values = np.moveaxis(values, -3, -1) @ (array.weights(sines) / np.sqrt(array.size))
    return DelayDopplerAngleMap(
        values, delays, dopplers, np.arcsin(sines), echoes.cell, array.cell, array.spacing
    )


def ambiguity_function(
    frame: Frame,
    s: ArrayLike,
    *,
    max_delay: int,
    max_doppler: float,
    oversampling: int = 4,
    num_frames: int | None = None,
) -> DelayDopplerMap:
    """The ambiguity function of the sent samples ``s``.

    It is ``Σ_n s[n] conj(s[n - l]) exp(j2π ν n / N) / ‖s‖²``, for Doppler shifts ν and integer
    delays l, both positive and negative.

    The arguments are those of ``delay_doppler_map``. Receive antennas play no part.

    >>> frame = afdm.Frame(afdm.SingleCarrier(13), guard_length=0)
    >>> barker = [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
    >>> peak, _ = ambiguity_function(frame, barker, max_delay=12, max_doppler=0).sidelobes()
    >>> print(peak.round(1))
    -22.3
    """
    check_one_sender(frame)
    if frame.antenna_shape:
        sent = as_tensor(s, tf.complex128)
        if sent.shape[-2:-1] != [1]:
            raise ValueError(
                f"s has the shape {list(sent.shape)}, but must end in [1, {frame.num_samples}]. "
                "Pass the samples with their antenna axis, or use a frame without antenna counts."
            )
        frame = frame.with_antennas(None, None)
        s = sent[..., 0, :]
    options: dict[str, Any] = {"oversampling": oversampling, "num_frames": num_frames}
    late = delay_doppler_map(frame, s, s, max_delay=max_delay, max_doppler=max_doppler, **options)
    late = cast(DelayDopplerMap, late)
    # The value at a negative delay follows from the value at the positive delay and the opposite
    # Doppler shift. The shifts have the period N.
    n = frame.num_subcarriers
    lags = late.delays[:0:-1]
    opposite = abs((late.dopplers[:, None] + late.dopplers + n / 2) % n - n / 2).argmin(1)
    turns = np.exp(-2j * np.pi * np.outer(lags, late.dopplers) / n)
    early = late.values[..., :0:-1, :][..., opposite].conj() * turns
    return late._replace(
        values=np.concatenate([early, late.values], -2), delays=np.append(-lags, late.delays)
    )
