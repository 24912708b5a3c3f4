"""The positions of the pilots and their guard zeros among a frame's symbols."""

import abc
import copy
import math
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

import numpy as np

from sionna_afdm.core import Description, Part, checks, register
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.parts import accepted
from sionna_afdm.frame.waveforms import Waveform

#: The largest Doppler shift, in subcarrier spacings, that suits ``SparsePilots``.
_SLOW = 0.1
#: From this longest delay on, in samples, zeros for Doppler shifts take too much of a frame.
_WIDE = 256
#: A frame gets a Doppler margin by default only if this share of its symbols is left for data.
_LEAST_DATA = 0.1


class BoundedModel(Protocol):
    """A channel model, which may state its longest delay and the range of its Doppler shifts."""

    @property
    def max_delay(self) -> int | None:
        """The longest delay, in samples."""

    @property
    def doppler_range(self) -> tuple[float, float] | None:
        """The lowest and the highest Doppler shift, in subcarrier spacings."""


def bounds_of(model: BoundedModel) -> tuple[int, float]:
    """The ``max_delay`` and the ``max_doppler`` of pilots that cover this channel model."""
    max_delay = getattr(model, "max_delay", None)
    doppler_range = getattr(model, "doppler_range", None)
    if max_delay is None or doppler_range is None:
        raise checks.ArgumentError(
            f"{type(model).__name__} does not state its max_delay and doppler_range. Give the "
            "pilots their max_delay and max_doppler yourself.",
            "model",
        )
    return max_delay, max(map(abs, doppler_range))


def _check_capacity(reserved: int, n: int) -> None:
    if reserved >= n:
        raise checks.ArgumentError(
            f"the pilots and their zeros take {reserved} of {n} symbols, which leaves no room for "
            "data. Use a larger frame, fewer antennas, or a smaller max_delay or num_zeros.",
            "num_subcarriers",
        )


class Pilots(Part, abc.ABC):
    """The base of all pilot layouts: the known symbols of a frame, and the places of its data.

    A subclass defines ``max_delay``, ``max_doppler`` and ``layout``. ``ChannelEstimator`` works
    with any layout, and the frame's energy includes the energy of the pilots.

    Attributes:
        max_delay: The longest delay to estimate, in samples.
        max_doppler: The largest Doppler shift to estimate, in subcarrier spacings.
        is_superimposed: Whether pilots may share positions with data symbols, to which they are
            added.
        data_power: The mean energy of a sent data symbol.
    """

    max_delay: int
    max_doppler: float
    is_superimposed = False
    data_power = 1.0

    @abc.abstractmethod
    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The symbols ``[tx, N]`` of a frame with no data, and the indices of the data.

        The symbols must be zero at those indices, unless the layout ``is_superimposed``.
        """

    def fitted(self, waveform: Waveform, num_tx_ant: int) -> "tuple[Pilots, Waveform]":
        """The pilots and the waveform of a frame, with the settings that were left to the frame."""
        return self, waveform

    def error_floor(self, waveform: Waveform) -> str | None:
        """Why estimates from these pilots alone have a high error floor, or ``None``.

        ``csi="estimated"`` is refused with this text. It does not cover an ``overlap`` that comes
        from a chirp rate which the user chose.
        """
        return None if waveform.with_doppler_margin() is waveform else self.overlap(waveform)

    def overlap(self, waveform: Waveform) -> str | None:
        """Why the echoes of neighbouring delays overlap in this waveform, or ``None``."""
        return waveform.pilot_overlap(self.max_doppler) if self.max_delay else None

    @staticmethod
    def from_function(layout: Callable[..., Any], max_delay: int, max_doppler: float) -> "Pilots":
        """Build pilots whose ``layout`` method is the given function."""
        return FunctionPilots(layout, max_delay, max_doppler)


def checked_layout(pilots: Pilots, waveform: Waveform, tx: int) -> tuple[np.ndarray, np.ndarray]:
    """The result of ``pilots.layout``, checked against the contract of ``Pilots``."""
    n, result = waveform.num_subcarriers, pilots.layout(waveform, tx)
    checks.doppler("the pilots' max_doppler", checks.real("max_doppler", pilots.max_doppler, 0), n)

    def refuse(fault: str) -> NoReturn:
        raise ValueError(
            f"the layout of {type(pilots).__name__} {fault}. The contract of pilots asks for the "
            f"symbols [{tx}, {n}] of a frame with no data, and the indices of the data."
        )

    if not isinstance(result, tuple | list) or len(result) != 2:
        refuse("is not a pair")
    symbols, data = np.array(result[0], complex, ndmin=2), np.asarray(result[1])
    if symbols.shape != (tx, n) or not np.isfinite(symbols).all():
        refuse(f"has symbols of shape {list(symbols.shape)}, or some that are not finite")
    is_list = data.ndim == 1 and data.size > 0 and data.dtype.kind in "iu"
    if not is_list or len(np.intersect1d(data, np.arange(n))) != len(data):
        refuse(f"needs at least one index of data, each given once and from 0 to {n - 1}")
    checks.real("data_power", pilots.data_power, positive=True)
    if symbols[:, data].any() and not pilots.is_superimposed:
        refuse("has a pilot at an index of the data, but does not state is_superimposed")
    if not symbols.any(1).all():
        refuse("has no pilot for some antenna")
    return symbols, np.sort(data).astype(int)


@register
class FunctionPilots(Description, Pilots):
    """What ``Pilots.from_function`` returns."""

    def __init__(self, function: Any, max_delay: int, max_doppler: float) -> None:
        self.function = check_callable("layout", function, "lambda waveform, num_tx_ant: ...")
        self.max_delay, self.max_doppler = max_delay, max_doppler

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The layout that the user's function returns."""
        return self.function(waveform, num_tx_ant)


@register
class EmbeddedPilots(Description, Pilots):
    """Pilots among the data, with zeros around them. The frame's waveform selects the layout.

    With Q = ``max_delay``, α = ``⌈max_doppler⌉`` and ξ = the ``doppler_margin``:

    - AFDM has one pilot, and ``(Q + 1) 2N c1 - 1`` zeros on each side. For the c1 that AFDM derives
      from ``max_doppler``, the number is ``(Q + 1)(2(α + ξ) + 1) - 1``.
    - OTFS has one pilot, and Q empty delay bins on each side, over all Doppler bins.
    - OFDM has Q + 1 evenly spaced pilots, each with 2(α + ξ) zeros on each side.
    - OCDM has no layout, as it cannot tell a delay from a Doppler shift.
    - A ``BlockWaveform`` has the layout of its waveform in each segment.
    - Any other waveform needs a method ``pilot_layout``.

    Each further transmit antenna adds its own pilots after the zeros. Each of these pilots is
    followed by the same number of zeros.

    A fractional Doppler shift spreads an echo over two bins. So if ``max_doppler`` is within half a
    spacing of α, and no margin was given, the frame takes ξ = 1. It keeps ξ = 0 if the zeros would
    leave less than a tenth of its symbols for data.

    Args:
        max_delay: The longest delay to estimate, in samples: the channel's number of taps minus 1.
        max_doppler: The largest Doppler shift to estimate, in subcarrier spacings.
        energy: The total energy of one antenna's pilots, in units of a data symbol's energy. The
            default is the number of symbols that the layout reserves, which leaves the frame's
            energy at N.
        num_zeros: The number of zeros, or of empty delay bins, on each side of a pilot. The default
            is the number in the list above.
        doppler_margin: ξ for OFDM. AFDM has its own ``doppler_margin``, which sets its chirp rate.

    >>> pilots = afdm.EmbeddedPilots(max_delay=10, max_doppler=1.0)
    >>> afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard_length=64, pilots=pilots).num_data_symbols
    147
    """

    #: Whether the zeros also cover the bins to which Doppler shifts move an echo.
    guards_doppler = True

    def __init__(
        self,
        max_delay: int,
        max_doppler: float,
        *,
        energy: float | None = None,
        num_zeros: int | None = None,
        doppler_margin: int | None = None,
    ) -> None:
        self.max_delay = checks.integer("max_delay", max_delay)
        self.max_doppler = checks.real("max_doppler", max_doppler, 0)
        self.energy = None if energy is None else checks.real("energy", energy, positive=True)
        self.num_zeros = None if num_zeros is None else checks.integer("num_zeros", num_zeros)
        margin = doppler_margin
        self.doppler_margin = None if margin is None else checks.integer("doppler_margin", margin)

    @staticmethod
    def for_channel(model: BoundedModel) -> "EmbeddedPilots":
        """Pilots that cover all delays and Doppler shifts of a model, with any satellite's shift.

        They are ``SparsePilots`` if the longest delay is 256 samples or more, and no shift exceeds
        0.1 subcarrier spacings.

        >>> afdm.EmbeddedPilots.for_channel(afdm.RayleighPaths([0, 10], max_doppler=1.0))
        EmbeddedPilots(max_delay=10, max_doppler=1.0)
        """
        max_delay, max_doppler = bounds_of(model)
        is_wide_and_slow = max_delay >= _WIDE and max_doppler <= _SLOW
        return (SparsePilots if is_wide_and_slow else EmbeddedPilots)(max_delay, max_doppler)

    def _comb_lacks_margin(self, waveform: Waveform) -> bool:
        """Whether OFDM's pilots need a margin, and neither one nor their zeros were given."""
        block, count = waveform.block_form() or (waveform, 1)
        shift = self.max_doppler / count
        is_open = self.doppler_margin is None and self.num_zeros is None
        is_near_the_edge = shift > 0 and math.ceil(shift) - shift < 0.5
        return block.keeps_frequencies and self.guards_doppler and is_open and is_near_the_edge

    def fitted(self, waveform: Waveform, num_tx_ant: int) -> tuple[Pilots, Waveform]:
        """Both with a Doppler margin of 1, if they need one and it leaves room for data."""
        block, _ = waveform.block_form() or (waveform, 1)
        if self.doppler_margin and not block.keeps_frequencies:
            raise checks.ArgumentError(
                f"the pilots' doppler_margin is for OFDM, but the waveform is "
                f"{type(block).__name__}. Leave it out. For AFDM, give it to the waveform.",
                "doppler_margin",
            )
        if self._comb_lacks_margin(waveform) and self._takes("doppler_margin"):
            pilots, wide = self.replace(doppler_margin=1), waveform
        elif self.guards_doppler and self.overlap(waveform):
            pilots, wide = self, waveform.with_doppler_margin()
        else:
            return self, waveform
        self.layout(waveform, num_tx_ant)  # A margin must not hide that the two do not fit.
        try:
            _, data = pilots.layout(wide, num_tx_ant)
        except ValueError:
            return self, waveform
        has_room = len(data) >= _LEAST_DATA * waveform.num_subcarriers
        return (pilots, wide) if has_room else (self, waveform)

    def error_floor(self, waveform: Waveform) -> str | None:
        """The problem, if the frame had no room for a margin that it needs."""
        if not self._comb_lacks_margin(waveform):
            return super().error_floor(waveform)
        return (
            "at fractional Doppler shifts the data leak into OFDM's pilots, and the frame has no "
            "room for more zeros. So estimates from the pilots alone have an error floor. Use "
            "csi='refined', or a larger frame."
        )

    def of_block(self, num_blocks: int) -> "EmbeddedPilots":
        """The pilots for one segment, whose subcarrier spacing is ``num_blocks`` times wider."""
        pilots = copy.copy(self)
        vars(pilots)["max_doppler"] = self.max_doppler / num_blocks
        return pilots

    def zeros_or(self, default: int) -> int:
        """The number of zeros on each side of a pilot: ``num_zeros`` if given, else ``default``."""
        return default if self.num_zeros is None else self.num_zeros

    def comb(self, n: int, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """OFDM's layout: the indices of each antenna's pilots, and of all reserved symbols."""
        bins = math.ceil(self.max_doppler) + (self.doppler_margin or 0)
        usual_zeros = 2 * bins if self.guards_doppler else 0
        taps, zeros = self.max_delay + 1, self.zeros_or(usual_zeros)
        pilots, run = self.run(zeros, num_tx_ant)
        _check_capacity(taps * len(run), n)
        starts = np.arange(taps) * n // taps
        return pilots + starts, (starts[:, None] + run).ravel()

    @staticmethod
    def run(zeros: int, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices ``[tx, 1]`` of one pilot per antenna, and the indices of pilots and zeros.

        There are ``zeros`` zeros before the first pilot, between the pilots, and after the last.
        """
        pilots = zeros + (zeros + 1) * np.arange(num_tx_ant)
        return pilots[:, None], np.arange(pilots[-1] + zeros + 1)

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The symbols ``[tx, N]`` of a frame with no data, and the indices of the data."""
        n = waveform.num_subcarriers
        checks.doppler("the pilots' max_doppler", self.max_doppler, n)
        _check_capacity(2 * self.zeros_or(0) + 1, n)
        antennas = accepted(waveform.pilot_layout, num_tx_ant=num_tx_ant)
        pilots, reserved = waveform.pilot_layout(self, **antennas)
        pilots = np.atleast_2d(pilots)
        _check_capacity(len(reserved), n)
        is_inside = set(pilots.ravel()) <= set(reserved) <= set(range(n))
        if len(pilots) != num_tx_ant or not pilots.size or not is_inside:
            raise ValueError(
                f"the pilot layout of {type(waveform).__name__} does not fit. It needs a row of "
                f"pilots for each of {num_tx_ant} antennas, among reserved symbols below {n}."
            )
        symbols = np.zeros((num_tx_ant, n), complex)
        amplitude = math.sqrt((self.energy or len(reserved)) / pilots.shape[1])
        np.put_along_axis(symbols, pilots, amplitude, 1)
        return symbols, np.setdiff1d(np.arange(n), reserved)


@register
class SparsePilots(EmbeddedPilots):
    """Pilots for a wideband channel that changes slowly.

    The zeros around the pilots cover the delays, but not the Doppler shifts.

    With Q = ``max_delay``, AFDM reserves the 2Q + 1 bins to which integer delays move one pilot.
    The bins between these carry data. OFDM has Q + 1 evenly spaced pilots and no zeros. OTFS has
    the layout of ``EmbeddedPilots``.

    The pilots measure only the channel's mean over the frame, so the channel's change within the
    frame is an estimation error. That error is about ``2.5 ν²`` of the signal power for a largest
    Doppler shift of ν subcarrier spacings, or -21 dB at ν = 0.054. ``csi="refined"`` removes the
    error.

    Args:
        max_delay: The longest delay to estimate, in samples: the channel's number of taps minus 1.
        max_doppler: The largest Doppler shift, in subcarrier spacings.
        energy: The energy of one antenna's pilots, as in ``EmbeddedPilots``.

    >>> pilots = afdm.SparsePilots(max_delay=331, max_doppler=0.055)
    >>> afdm.Frame(afdm.AFDM(4096, max_doppler=0.055), "zp", 336, pilots=pilots).num_data_symbols
    3433
    """

    guards_doppler = False

    def __init__(self, max_delay: int, max_doppler: float, *, energy: float | None = None) -> None:
        super().__init__(max_delay, max_doppler, energy=energy)

    def overlap(self, waveform: Waveform) -> str | None:
        """``None``, as these pilots do not resolve Doppler shifts."""
        return None

    def error_floor(self, waveform: Waveform) -> str | None:
        """The problem, if the channel's change within a segment causes an error above -16 dB."""
        _, num_blocks = waveform.block_form() or (waveform, 1)
        if self.max_doppler <= _SLOW * num_blocks:
            return None
        return (
            f"SparsePilots cannot follow a Doppler shift of {self.max_doppler:.3g} spacings, so "
            "estimates from them alone have a high error floor. Use EmbeddedPilots."
        )
