import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import transmit, xla

import sionna_afdm as afdm
from sionna_afdm import sensing

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
PULSE = afdm.RaisedCosine(0.25, 4)
FRAME = afdm.Frame(afdm.AFDM(128, max_doppler=3), "zp", 16)
BOUNDS = {"max_delay": 8, "max_doppler": 3, "pulse": PULSE}
ONE = [0.6 + 0.8j], [3.37], [-1.21]
THREE = [1, 0.3j, -0.1], [1.4, 3.4, 3.6], [0.7, 0.45, -1.55]


def observe(targets, no, shape, frame=FRAME, pulse=PULSE):
    bits = config.np_rng.integers(0, 2, (*shape, 2 * frame.num_subcarriers))
    s = transmit(frame, afdm.Mapper("qam", 2)(bits))
    model = afdm.FixedPaths(*targets, pulse)
    return afdm.DoublySelectiveChannel(frame, model, continuous=len(shape) > 1)(s, no)[0], s


def echo(s, delay, doppler, frame, pulse=PULSE):
    taps = pulse(np.arange(20) - pulse.span - delay)
    time = np.arange(len(s)) - frame.prefix_length
    return np.convolve(s, taps)[: len(s)] * np.exp(
        -2j * np.pi * doppler * time / frame.num_subcarriers
    )


@pytest.mark.slow
@pytest.mark.seconds(20)
@pytest.mark.parametrize(
    ("targets", "no", "frame", "num_frames"),
    [
        (ONE, 1.0, FRAME, None),
        (THREE, 0.01, FRAME, None),
        pytest.param(
            THREE, 0.01, afdm.Frame(afdm.OFDM(100), "cp", 16), None, marks=pytest.mark.slow
        ),
        (ONE, 1.0, afdm.Frame(afdm.OTFS(16, 4), "cp", 16), 3),
    ],
)
def test_the_estimates_reach_the_bound(targets, no, frame, num_frames):
    r, s = observe(targets, no, (512, num_frames) if num_frames else (512,), frame)
    estimator = sensing.PathEstimator(frame, len(targets[0]), **BOUNDS, num_frames=num_frames)
    gains, *found = xla(estimator)(r, s, tf.constant(no))
    bounds = sensing.cramer_rao_bound(frame, s, no, *targets, pulse=PULSE, num_frames=num_frames)
    for estimates, truth, bound in zip(found, targets[1:], bounds, strict=True):
        errors = (estimates - np.array(truth)).numpy() / bound.mean(0) ** 0.5
        np.testing.assert_allclose(np.mean(errors**2, 0) ** 0.5, 1, atol=0.2)
        np.testing.assert_array_less(abs(errors.mean(0)), 4 / 512**0.5)
    np.testing.assert_allclose(np.mean(gains, 0), targets[0], atol=0.04 * no**0.5)


@pytest.mark.ci
def test_whole_delays_without_noise(backend):
    targets = [2e-6j, 1e-6], [5, 0], [-3, 0.4]
    r, s = observe(targets, None, (3,), pulse=None)
    estimator = sensing.PathEstimator(FRAME, 3, max_delay=8, max_doppler=3, false_alarm_rate=0.01)
    found = sensing.PathEstimator.from_config(estimator.get_config())(r, s, 0.0)
    for estimates, truth in zip(found, targets, strict=True):
        np.testing.assert_allclose(estimates, np.tile([*truth, 0], (3, 1)), rtol=1e-3)


@pytest.mark.parametrize("pulse", [PULSE, None])
@pytest.mark.parametrize(("rate", "count"), [(0.1, 4096), (0.01, 32768)])
@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.slow
def test_false_alarms_alone_and_beside_a_strong_target(rate, count, pulse):
    estimator = sensing.PathEstimator(FRAME, 2, **BOUNDS | {"pulse": pulse}, false_alarm_rate=rate)
    for present in (0, 1):
        targets = [30 * present], [3.3 if pulse else 3], [0.8]
        detected = np.count_nonzero(
            estimator(*observe(targets, 1.0, (count,), pulse=pulse), 1.0)[0], 1
        )
        assert detected.min() == present
        assert abs(np.mean(detected > present) - rate) < 3.5 * (rate * (1 - rate) / count) ** 0.5


def test_the_bound_inverts_a_fisher_matrix_of_differences(rng):
    frame = afdm.Frame(afdm.OFDM(24), "cp", 16)
    s, (gains, delays, dopplers) = dense.gaussian(rng, 80), THREE

    def mean(x):
        return sum((a + 1j * b) * echo(s, c, d, frame) for a, b, c, d in x.reshape(4, 3).T)

    at = np.concatenate([np.real(gains), np.imag(gains), delays, dopplers])
    slopes = np.array([mean(at + step) - mean(at - step) for step in 1e-6 * np.eye(12)]) / 2e-6
    expected = np.linalg.inv(2 / 0.3 * (slopes.conj() @ slopes.T).real).diagonal()[6:]
    found = sensing.cramer_rao_bound(
        frame, s.reshape(2, 40), 0.3, *THREE, pulse=PULSE, num_frames=2
    )
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-6)


def test_the_bound_of_one_target_in_closed_form(rng):
    n, frame = 512, afdm.Frame(afdm.SingleCarrier(512), "zp", 200)
    s = np.pad(np.exp(2j * np.pi * rng.random((32, n))), [(0, 0), (0, 200)])
    _, doppler = sensing.cramer_rao_bound(frame, s, 0.1, [2], [7], [0.3])
    np.testing.assert_allclose(doppler, 3 * 0.1 * n / (2 * np.pi**2 * 4 * (n**2 - 1)))
    # A flat spectrum has the mean square frequency 1 / 12.
    delay, _ = sensing.cramer_rao_bound(
        frame, s, 0.1, [2], [0.5], [0], pulse=afdm.RaisedCosine(0, 90)
    )
    assert delay.mean() == pytest.approx(3 * 0.1 / (2 * np.pi**2 * 4 * n), rel=0.03)


def test_the_maps_equal_the_direct_sums(rng, backend):
    frame = afdm.Frame(afdm.AFDM(12, max_doppler=0), "cpp", 11)
    r, s = dense.gaussian(rng, 2, 23)
    found = sensing.delay_doppler_map(frame, r, s, max_delay=2.5, max_doppler=2, pulse=PULSE)
    expected = [[np.vdot(echo(s, x, y, frame), r) for y in found.dopplers] for x in found.delays]
    np.testing.assert_allclose(found.values * np.vdot(s, s), expected, atol=1e-9)
    found = sensing.ambiguity_function(frame, s, max_delay=3, max_doppler=6)
    turns = np.exp(2j * np.pi * np.outer(np.arange(-11, 12), found.dopplers) / 12)
    expected = [s * (np.eye(23, k=-lag) @ s).conj() @ turns for lag in range(-3, 4)]
    np.testing.assert_allclose(found.values * np.vdot(s, s), expected, atol=1e-9)
    assert "peak" in found.plot().get_title()


def test_sidelobes_of_a_rectangular_pulse():
    frame = afdm.Frame(afdm.SingleCarrier(64), "zp", 0)
    found = sensing.ambiguity_function(
        frame, np.ones(64), max_delay=0, max_doppler=32, oversampling=32
    )
    np.testing.assert_allclose(found.sidelobes(), [-13.26, -9.68], atol=0.02)


def test_a_receding_target_has_a_positive_shift():
    radar, c = sensing.Radar(FRAME, 3e9), 299_792_458
    seconds = np.arange(FRAME.num_samples) / FRAME.bandwidth
    carrier = np.exp(-2j * np.pi * 3e9 * 2 * (500 + 40 * seconds) / c)
    model = afdm.FixedPaths(carrier[:1], [0], radar.dopplers([40]))
    np.testing.assert_allclose(
        afdm.DoublySelectiveChannel(FRAME, model).draw_taps(1)[0, :, 0], carrier, atol=1e-5
    )
    assert radar.delays(500) == pytest.approx(1000 / c * FRAME.bandwidth)
    assert radar.speeds(radar.dopplers(40)) == pytest.approx(40)
    apart = sensing.Radar(FRAME, 3e9, bistatic=True, num_frames=2)
    assert apart.ranges(3) == 2 * radar.ranges(3)
    assert apart.speed_resolution == pytest.approx(c / 3e9 / (272 / FRAME.bandwidth))


def test_a_radar_cannot_be_changed():
    radar = sensing.Radar(FRAME, 3e9)
    for name in ("range_resolution", "speed_resolution", "max_range", "max_speed"):
        with pytest.raises(AttributeError, match=f"Radar.{name} cannot be set.*replace"):
            setattr(radar, name, 1.0)


@pytest.mark.parametrize(
    ("count", "change", "message"),
    [
        (1, {"max_delay": 9}, "guard_length"),
        (1, {"max_doppler": 65}, "look the same"),
        (5, {"max_delay": 1, "max_doppler": 0.5}, "at most 4"),
        (1, {"false_alarm_rate": 5}, "probability"),
    ],
)
def test_refusals(count, change, message):
    with pytest.raises(ValueError, match=message):
        sensing.PathEstimator(FRAME, count, **BOUNDS | change)


def test_bad_signals():
    estimator, s = sensing.PathEstimator(FRAME, 1, **BOUNDS), np.ones(144)
    for r, sent in ((s * np.nan, s), (s, 0 * s), (s, s[:128])):
        with pytest.raises(ValueError, match="Pass the s"):
            estimator(r, sent, 0.1)
    for inputs in ((s, s, None), (s, None, 0.1), (s, s, "0.1")):
        with pytest.raises(TypeError, match="a number"):
            estimator(*inputs)
    with pytest.raises(TypeError, match="Axes"):
        sensing.delay_doppler_map(FRAME, s, s, **BOUNDS).plot(-30)
    with pytest.raises(ValueError, match="cannot identify"):
        sensing.cramer_rao_bound(FRAME, s, 0.1, [1, 1], [2, 2], [0, 0])
    with pytest.raises(ValueError, match="one antenna"):
        sensing.PathEstimator(FRAME.with_antennas(1, 2), 1, **BOUNDS)
