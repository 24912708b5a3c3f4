"""Checks what a channel model states, or is assumed to do, against trial draws of its taps."""

import math

import numpy as np

from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.core import checks, name_of, weights_of
from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.kernels import Taps

#: The largest factor between a model's mean power and 1, and between it and a stated power.
_MOST_UNSTATED, _MOST_MISSTATED = 10 ** (1 / 10), 10 ** (0.5 / 10)
_FEW_DRAWS = 64
#: A few short draws give the RMS Doppler shift only roughly. It may exceed the largest stated shift
#: by this factor, and then by this many subcarrier spacings.
_DOPPLER_FACTOR, _DOPPLER_MARGIN = 2.0, 0.05


def _first_outside(
    powers: np.ndarray, margins: np.ndarray | float, expected: np.ndarray | float, factor: float
) -> float | None:
    """The first of the ``powers`` that is over ``factor`` from ``expected``, beyond its margin."""
    is_outside = (powers - margins > expected * factor) | (powers + margins < expected / factor)
    return float(powers[is_outside][0]) if is_outside.any() else None


def _measured_outside(
    source: TapSource, expected: np.ndarray | float, factor: float
) -> float | None:
    """``_first_outside`` for measured powers. More are drawn only while the answer is unclear."""
    for count in (_FEW_DRAWS, 4 * _FEW_DRAWS, 16 * _FEW_DRAWS):
        powers, errors = source.measure_powers(count)
        if _first_outside(powers, 0, expected, factor) is None:
            return None
        if (power := _first_outside(powers, 4 * errors, expected, factor)) is not None:
            return power
    return None


def unstated_gain(source: TapSource) -> float | None:
    """The mean power of a user's channel, if it is clearly not 1 and no one has stated it."""
    for user in source.users:
        if user.model.states_power:
            continue
        if user.has_exact_power:
            power = _first_outside(user.mean_powers(), 0, 1, _MOST_UNSTATED)
        else:
            power = _measured_outside(user, 1, _MOST_UNSTATED)
        if power is not None:
            return power
    return None


def check_unit_power(source: TapSource) -> None:
    """Refuse a channel whose gain would move the Eb/N0 axis without anyone asking for it."""
    power = unstated_gain(source)
    if power is None:
        return
    level = 10 * math.log10(power) if power else -math.inf
    whose = "the channel's" if source.devices == (1, 1) else "a user's"
    checks.refuse(
        f"{whose} mean power is about {level:+.1f} dB, which would move the Eb/N0 axis by as much. "
        "In place of the model, give DoublySelectiveChannel(frame, model, normalize='mean'), which "
        "removes that gain and keeps the fading. With normalize=False, the gain stays.",
        "normalize",
    )


def _check_power(source: TapSource) -> None:
    if not source.has_exact_power or weights_of(source.model):  # Weights change the power.
        return
    stated = source.mean_powers()
    power = _measured_outside(source, stated, _MOST_MISSTATED)
    if power is not None:
        checks.refuse(
            f"{name_of(source.model)} states a mean power of {stated.mean():.3g}, but its taps "
            f"have {power:.3g}. Correct its mean_power, or leave that at None.",
            "model",
        )


def _energies(chunk: Taps) -> tuple[float, float]:
    """The energy of the taps, and that of their changes from sample to sample."""
    h = np.asarray(chunk.to_tensor())
    return np.sum(abs(h[:, 1:]) ** 2), np.sum(abs(np.diff(h, axis=1)) ** 2)


def _check_doppler(source: TapSource) -> None:
    """From one sample to the next, a path of shift ν changes by at most 2π ν / N of its gain."""
    if source.doppler_range is None:
        return
    energy, of_changes = np.sum(source.trials(_FEW_DRAWS, _energies), 0)
    rms_step = math.sqrt(of_changes / (energy or 1))
    rms_shift = rms_step * source.frame.num_subcarriers / (2 * math.pi)
    largest = max(map(abs, source.doppler_range))
    if rms_shift > _DOPPLER_FACTOR * largest + _DOPPLER_MARGIN:
        checks.refuse(
            f"{name_of(source.model)} states Doppler shifts of up to {largest:.3g} subcarrier "
            f"spacings, but its taps change as fast as a shift of {rms_shift:.3g}. Correct its "
            "doppler_range, or set that to None.",
            "model",
        )


def _check_randomness(source: TapSource) -> None:
    if source.is_random:
        return
    chunks = source.trials(_FEW_DRAWS, lambda chunk: np.asarray(chunk.to_tensor()[:, 0]))
    draws = np.concatenate(chunks).reshape(-1, source.frame.num_pairs * source.num_taps)
    if abs(draws - draws[0]).max() > 1e-4 * abs(draws).max():
        checks.refuse(
            f"{name_of(source.model)} states is_random = False, but its taps differ from draw to "
            "draw. Set is_random = True.",
            "model",
        )


def check(source: TapSource) -> None:
    """Refuse a user's model whose taps contradict what it states."""
    for each in (source, *source.model.user_sources):
        if not is_known(each.model):
            _check_power(each)
            _check_doppler(each)
            _check_randomness(each)
