"""Close targets against SciPy's least squares, and targets beyond the bounds against the truth."""

import itertools

import dense
import numpy as np
import pytest
import tensorflow as tf
from scipy.optimize import least_squares
from support import xla

import sionna_afdm as afdm
from sionna_afdm import sensing

pytestmark = pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
PULSE, N, GUARD = afdm.RaisedCosine(0.25, 4), 128, 16
FRAME = afdm.Frame(afdm.SingleCarrier(N), "zp", GUARD)
BOUNDS = {"max_delay": 8, "max_doppler": 2, "pulse": PULSE}
ci, slow = pytest.mark.ci, pytest.mark.slow


def sent(rng, count, num_frames=1):
    """``[count, all samples]``, of unit power outside the guards."""
    s = dense.gaussian(rng, count, num_frames, N)
    s /= np.mean(abs(s) ** 2) ** 0.5
    return np.pad(s, [(0, 0), (0, 0), (0, GUARD)]).reshape(count, -1)


def noise(rng, no, shape):
    return (no / 2) ** 0.5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def echoes(s, delays, dopplers, pulse=PULSE):
    """``[samples, P]``"""
    lags = np.arange(48)
    taps = [pulse(lags - pulse.span - x) if pulse else 1.0 * (lags == x) for x in delays]
    delayed = np.stack([np.convolve(s, x)[: len(s)] for x in taps], 1)
    return delayed * np.exp(-2j * np.pi * np.outer(np.arange(len(s)), dopplers) / N)


def received(rng, s, no, gains, delays, dopplers, pulse=PULSE):
    return np.array([echoes(x, delays, dopplers, pulse) @ gains for x in s]) + noise(
        rng, no, s.shape
    )


def least_energy(r, s, delays, dopplers, pulse):
    """What SciPy's fit leaves of r, from a start at the truth."""

    def residual(at):
        found_delays, found_dopplers = np.split(at, 2)
        basis = echoes(s, found_delays if pulse else delays, found_dopplers, pulse)
        return (r - basis @ np.linalg.lstsq(basis, r, rcond=None)[0]).view(float)

    return 2 * least_squares(residual, np.append(delays, dopplers)).cost


@pytest.mark.parametrize(
    ("count", "no", "options"),
    [
        pytest.param(2, 1e-4, {}, marks=slow),
        pytest.param(3, 1e-5, {}, marks=ci),
        pytest.param(2, 1e-4, {"pulse": None}, marks=slow),
        pytest.param(3, 1e-5, {"pulse": None, "num_frames": 2}, marks=slow),
        pytest.param(2, 1e-4, {"num_frames": 3, "false_alarm_rate": 1e-4}, marks=slow),
        pytest.param(3, 1e-5, {"precision": "double", "false_alarm_rate": 1e-4}, marks=slow),
    ],
)
def test_close_targets_reach_the_least_squares_fit(rng, count, no, options):
    options = BOUNDS | options
    pulse, num_frames = options["pulse"], options.setdefault("num_frames", 1)
    s, r, scenes = sent(rng, 24, num_frames), [], []
    for i, samples in enumerate(s):
        # Half a cell apart, in delay, in Doppler or in both. Two gains in three are real.
        direction = [1, 1j, np.exp(1j * rng.uniform(0, np.pi))][i // 3 % 3] if pulse else 1j
        line = 0.5 * direction * np.arange(count)
        delays = line.real + (rng.uniform(3, 4) if pulse else 3)
        dopplers = (line.imag + rng.uniform(-1, 0)) / num_frames
        turn = [1, -1, np.exp(2j * np.pi * rng.random())][i % 3]
        gains = rng.uniform(0.3, 1, count) * turn ** np.arange(count)
        r.append(received(rng, samples[None], no, gains, delays, dopplers, pulse)[0])
        scenes.append((delays, dopplers))
    estimator = sensing.PathEstimator(FRAME, count + ("false_alarm_rate" in options), **options)
    shape = (len(s), num_frames, -1)
    found = map(np.asarray, estimator(np.reshape(r, shape), s.reshape(shape), no))
    for own, samples, scene, gains, *positions in zip(r, s, scenes, *found, strict=True):
        assert np.count_nonzero(gains) == count
        energy = np.sum(abs(own - echoes(samples, *positions, pulse) @ gains) ** 2)
        # An error of one standard deviation in one unknown would add no / 2.
        assert energy < least_energy(own, samples, *scene, pulse) + no / 20


@slow
@pytest.mark.parametrize("gain", [1, -0.5, 0.3j])
def test_close_targets_reach_the_bound(rng, gain):
    s, no, scene = sent(rng, 512), 1e-5, ([1, gain], [3.2, 3.6], [0.3, 0.4])
    r = received(rng, s, no, *scene)
    _, *found = map(np.asarray, sensing.PathEstimator(FRAME, 2, **BOUNDS)(r, s, no))
    bounds = sensing.cramer_rao_bound(FRAME, s, no, *scene, pulse=PULSE)
    order = np.argsort(found[0])
    for estimates, truth, bound in zip(found, scene[1:], bounds, strict=True):
        squares = (np.take_along_axis(estimates, order, 1) - truth) ** 2 / bound
        np.testing.assert_allclose(squares.mean(0), 1, atol=4 * (2 / len(s)) ** 0.5)


@pytest.fixture(scope="module")
def detector():
    return sensing.PathEstimator(FRAME, 2, **BOUNDS)


BEYOND = [(8.1, 0.3), (9, 0.3), (12, 0.3), (30, 0.3), (3.2, 2.1), (3.2, -3.3), (3.2, 40.5)]


def check_beyond(rng, estimate):
    s = sent(rng, 16)
    for delay, doppler in BEYOND:
        for gain in (0, 0.7):
            r = received(rng, s, 0.01, [1, gain], [delay, 5.4], [doppler, -0.7])
            gains, delays, dopplers = map(np.asarray, estimate(r, s, 0.01))
            np.testing.assert_array_equal(np.count_nonzero(gains, 1), gain > 0)
            if gain:
                np.testing.assert_array_less(np.hypot(delays - 5.4, dopplers + 0.7)[:, 0], 0.5)


@ci
def test_a_target_beyond_the_bounds_is_left_out(rng, detector):
    check_beyond(rng, detector)


@slow
@pytest.mark.parametrize("mode", [tf.function, xla])
def test_a_target_beyond_the_bounds_is_left_out_in_a_graph(rng, detector, mode):
    check_beyond(rng, mode(detector))


@slow
def test_the_doppler_sidelobes_of_a_long_signal_are_no_targets(rng):
    estimator, s = sensing.PathEstimator(FRAME, 1, **BOUNDS, num_frames=8), sent(rng, 8, 8)
    # A frame that is repeated has peaks at each multiple of the frame rate, 128 / 144.
    for samples in (s, np.tile(s[:, : N + GUARD], 8)):
        for doppler in (2.15, 2.3, 4, 9, 40):
            for no in (0.01, 4):
                r = received(rng, samples, no, [1], [3.2], [doppler])
                assert not np.any(estimator(r.reshape(8, 8, -1), samples.reshape(8, 8, -1), no)[0])


@ci
def test_targets_on_the_bounds_are_kept(rng, detector):
    s = sent(rng, 16)
    r = received(rng, s, 0.01, [1, 0.5], [8, 0], [2, -2])
    truth = np.tile([[[8, 0]], [[2, -2]]], (16, 1))
    np.testing.assert_allclose(detector(r, s, 0.01)[1:], truth, atol=0.05)
    # Too small a noise variance sends the frames through the search beyond the bounds.
    np.testing.assert_allclose(detector(r, s, 0.001)[1:], truth, atol=0.05)


@ci
def test_more_targets_than_places_are_still_detected(rng, detector):
    s, delays, dopplers = sent(rng, 16), np.array([0.5, 2, 3.7, 5.2, 7, 7.5]), np.tile([1.2, -1], 3)
    r = received(rng, s, 0.01, np.exp(2j * np.pi * rng.random(6)), delays, dopplers)
    gains, *found = (x.numpy()[..., None] for x in detector(r, s, 0.01))
    assert gains.all()
    np.testing.assert_array_less(np.hypot(found[0] - delays, found[1] - dopplers).min(-1), 0.5)


@ci
def test_spare_entries_stay_empty(rng, detector):
    s = sent(rng, 16)
    for count in (0, 1):
        found = np.array(detector(received(rng, s, 0.01, [count], [3.3], [0.4]), s, 0.01))
        np.testing.assert_array_equal(found != 0, np.tile(np.arange(2) < count, (3, 16, 1)))


@slow
def test_rows_of_equal_echoes_over_a_cell_apart(rng):
    estimator, s = sensing.PathEstimator(FRAME, 5, **BOUNDS | {"max_doppler": 3}), sent(rng, 8)
    for count, gap, turn in itertools.product((3, 5), (1.07, 1.3), (1, -1)):
        row, same = gap * np.arange(count), np.ones(count)
        for delays, dopplers in ((row + 0.3, 0.3 * same), (2.3 * same, row - 2.7)):
            r = received(rng, s, 1e-3, turn ** np.arange(count), delays, dopplers)
            gains, *found = (x.numpy()[..., None] for x in estimator(r, s, 1e-3))
            np.testing.assert_array_equal(np.count_nonzero(gains, 1), count)
            misses = np.hypot(found[0] - delays, found[1] - dopplers).min(1)
            np.testing.assert_array_less(misses, 0.25)
