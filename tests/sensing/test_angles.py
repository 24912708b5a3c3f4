"""Sensing with an array, against echoes in plain NumPy, closed forms and SciPy's least squares."""

import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.optimize import least_squares
from support import xla

import sionna_afdm as afdm
from sionna_afdm import sensing

pytestmark = pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
PULSE, N, GUARD = afdm.RaisedCosine(0.25, 4), 64, 16
SINGLE = afdm.Frame(afdm.SingleCarrier(N), "zp", GUARD)
FRAME = SINGLE.with_antennas(1, 8)
BOUNDS = {"max_delay": 6, "max_doppler": 2, "pulse": PULSE, "antenna_spacing": 0.5}
ONE = [0.6 + 0.8j], [3.37], [-1.21], [0.52]
THREE = [1, 0.5j, -0.2], [1.4, 3.4, 3.6], [0.7, 0.45, -1.55], [-1.1, 0.05, 0.6]
ci, slow = pytest.mark.ci, pytest.mark.slow


def sent(rng, *shape):
    """``[*shape, 1, T]``"""
    s = np.exp(2j * np.pi * rng.random((*shape, 1, N)))
    return np.concatenate([s, np.zeros((*shape, 1, GUARD))], -1)


def echo(s, gains, delays, dopplers, angles, size=8, spacing=0.5, pulse=PULSE, first=0):
    """``[..., size, samples]``, from ``s [..., 1, samples]``. The time n starts at ``first``."""
    n, antennas, total = np.arange(s.shape[-1]), np.arange(size)[:, None], 0
    for gain, delay, doppler, angle in zip(gains, delays, dopplers, angles, strict=True):
        lags = n - n[:, None]
        taps = pulse(lags - pulse.span - delay) if pulse else 1.0 * (lags == delay)
        turns = doppler * (n + first) / N + spacing * antennas * np.sin(angle)
        total = total + gain * (s @ taps) * np.exp(-2j * np.pi * turns)
    return total


def noisy(rng, r, no):
    return r + (no / 2) ** 0.5 * (rng.normal(size=r.shape) + 1j * rng.normal(size=r.shape))


def assert_at_bound(found, scene, bounds):
    gains, *positions = map(np.asarray, found)
    count = len(gains)
    for estimates, truth, bound in zip(positions, scene[1:], bounds, strict=True):
        if not bound.any():
            np.testing.assert_array_equal(estimates, np.tile(truth, (count, 1)))
            continue
        errors = (estimates - truth) / bound**0.5
        np.testing.assert_allclose(np.mean(errors**2, 0) ** 0.5, 1, atol=0.2)
        np.testing.assert_array_less(abs(errors.mean(0)), 4 / count**0.5)
    np.testing.assert_array_less(abs(gains.mean(0) - scene[0]), 4 * gains.std(0) / count**0.5)


def bound(frame, s, no, scene, spacing=0.5, pulse=PULSE, **options):
    return sensing.cramer_rao_bound(
        frame, s, no, *scene[:3], angles=scene[3], antenna_spacing=spacing, pulse=pulse, **options
    )


@pytest.fixture(scope="module")
def estimator():
    return sensing.PathEstimator(FRAME, 1, **BOUNDS)


@pytest.mark.ci
def test_one_target_reaches_the_bound(rng, estimator):
    s = sent(rng, 256)
    found = estimator(noisy(rng, echo(s, *ONE), 3.0), s, 3.0)
    assert_at_bound(found, ONE, bound(FRAME, s, 3.0, ONE))


@pytest.mark.ci
@pytest.mark.parametrize("sine", [-1, -0.9995, 0.98, 1])
def test_the_sine_wraps_around_at_endfire(rng, estimator, sine):
    s, scene = sent(rng, 256), (*ONE[:3], [np.arcsin(sine)])
    gains, _, _, angles = map(np.asarray, estimator(noisy(rng, echo(s, *scene), 0.3), s, 0.3))
    errors = (np.sin(angles) - sine + 1) % 2 - 1
    least = 6 * 0.3 / (np.pi**2 * N * 8 * 63)
    assert np.mean(errors**2 / least) ** 0.5 == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(gains, ONE[0][0], atol=0.3)


@pytest.mark.slow
@pytest.mark.seconds(20)
@ci
def test_two_targets_are_told_apart_by_angle_alone(rng):
    # The last two pairs lie half a cell apart, and the last of them on both sides of the wrap.
    estimator, s = sensing.PathEstimator(FRAME, 2, **BOUNDS), sent(rng, 192)
    for sines in ([-0.4, 0.3], [0.2, 0.325], [0.94, -0.935]):
        scene = [1, 0.6j], [3.3, 3.3], [0.4, 0.4], np.arcsin(sines)
        found = estimator(noisy(rng, echo(s, *scene), 0.01), s, 0.01)
        assert_at_bound(found, scene, bound(FRAME, s, 0.01, scene))


@slow
@pytest.mark.parametrize(
    ("size", "spacing", "options", "mode"),
    [
        (8, 0.5, {}, None),
        (2, 0.5, {"precision": "double"}, None),
        (5, 0.25, {"false_alarm_rate": 1e-6}, xla),
        (4, 0.45, {"false_alarm_rate": 1e-6, "pulse": None, "num_frames": 3}, tf.function),
    ],
)
def test_three_targets_of_the_channel_reach_the_bound(rng, size, spacing, options, mode):
    frame = afdm.Frame(afdm.OFDM(N), "cp", GUARD, num_rx_ant=size)
    options = BOUNDS | {"antenna_spacing": spacing} | options
    pulse, num_frames = options["pulse"], options.get("num_frames")
    scene = THREE if pulse else (THREE[0], [1, 3, 3], *THREE[2:])
    model = afdm.FixedPaths(*scene[:3], pulse, angles=scene[3], antenna_spacing=spacing)
    s = dense.gaussian(rng, 512, *[num_frames] * bool(num_frames), 1, N + GUARD)
    r, _ = afdm.DoublySelectiveChannel(frame, model, continuous=bool(num_frames))(s, 0.01)
    estimator = sensing.PathEstimator(frame, 3, **options)
    found = (mode(estimator) if mode else estimator)(r, s, tf.constant(0.01))
    assert found[3].dtype == estimator.rdtype
    assert_at_bound(
        found, scene, bound(frame, s, 0.01, scene, spacing, pulse, num_frames=num_frames)
    )


@slow
@pytest.mark.parametrize("count", [2, 3])
def test_close_targets_reach_the_least_squares_fit(rng, count):
    s, no, r, scenes = sent(rng, 24), 1e-4, [], []
    for i, samples in enumerate(s):
        # Half a cell apart, in angle alone or in any direction. Two gains in three are real.
        direction = rng.normal(size=3) * [i % 2, i % 2, 1]
        line = 0.5 * np.outer(direction / np.linalg.norm(direction), np.arange(count))
        turn = [1, -1, np.exp(2j * np.pi * rng.random())][i % 3]
        gains = rng.uniform(0.3, 1, count) * turn ** np.arange(count)
        sines = (line[2] / 4 + rng.uniform(0, 2)) % 2 - 1
        scenes.append(np.array([line[0] + rng.uniform(2, 4), line[1] + rng.uniform(-1, 1), sines]))
        r.append(noisy(rng, echo(samples, gains, *scenes[-1][:2], np.arcsin(sines)), no))

    def residual(at, own, samples):
        units = [
            echo(samples, [1], [delay], [doppler], [np.arcsin((sine + 1) % 2 - 1)]).ravel()
            for delay, doppler, sine in at.reshape(3, -1).T
        ]
        basis, own = np.stack(units, 1), own.ravel()
        return (own - basis @ np.linalg.lstsq(basis, own, rcond=None)[0]).view(float)

    found = map(np.asarray, sensing.PathEstimator(FRAME, count, **BOUNDS)(np.array(r), s, no))
    for own, samples, scene, *targets in zip(r, s, scenes, *found, strict=True):
        least = 2 * least_squares(residual, scene.ravel(), args=(own, samples)).cost
        # An error of one standard deviation in one unknown would add no / 2.
        targets = [x.astype(np.result_type(x, float)) for x in targets]
        assert np.sum(abs(own - echo(samples, *targets)) ** 2) < least + no / 20


@slow
@pytest.mark.parametrize("spacing", [0.25, 0.49])
def test_a_smaller_spacing_keeps_the_two_ends_apart(rng, spacing):
    options = BOUNDS | {"antenna_spacing": spacing, "false_alarm_rate": 1e-6}
    estimator, s = sensing.PathEstimator(FRAME, 1, **options), sent(rng, 64)
    deviation = (6 * 0.1 / (N * 8 * 63)) ** 0.5 / (2 * np.pi * spacing)
    for sine in (-1, -0.99, 1):
        r = noisy(rng, echo(s, *ONE[:3], [np.arcsin(sine)], spacing=spacing), 0.1)
        np.testing.assert_allclose(np.sin(estimator(r, s, 0.1)[3]), sine, atol=5 * deviation)


@ci
def test_a_wide_spacing_is_refused_with_a_way_out(rng, estimator):
    with pytest.raises(ValueError, match="ambiguous.*±30°.*divide the sines of the results by 2"):
        estimator.replace(antenna_spacing=1)
    s = sent(rng, 256)
    angles = estimator(echo(s, *ONE[:3], [np.arcsin(0.3)], spacing=1), s, 1e-6)[3]
    np.testing.assert_allclose(np.sin(angles) / 2, 0.3, atol=1e-4)


def test_the_map_of_a_wide_spacing_shows_both_angles(rng):
    s = sent(rng)
    r = echo(s, *ONE[:3], [np.arcsin(0.75)], spacing=1)
    found = sensing.delay_doppler_map(FRAME, r, s, **BOUNDS | {"antenna_spacing": 1})
    highest = np.argsort(abs(found.values).max((0, 1)))[-2:]
    np.testing.assert_allclose(sorted(np.sin(found.angles[highest])), [-0.25, 0.75])
    assert found.sidelobes()[0] == pytest.approx(0, abs=1e-6)


@slow
def test_five_equal_echoes_are_told_apart_by_angle_alone(rng):
    options = BOUNDS | {"pulse": None}
    estimator, s = sensing.PathEstimator(SINGLE.with_antennas(1, 10), 5, **options), sent(rng, 64)
    for degrees in ([-55, -20, 5, 40, 70], [-40, -20, 0, 20, 40], [-15, 0, 15]):
        count, angles = len(degrees), np.deg2rad(degrees)
        r = echo(s, [1] * count, [2] * count, [0.3] * count, angles, 10, pulse=None)
        gains, *_, found = map(np.asarray, estimator(noisy(rng, r, 0.01), s, 0.01))
        np.testing.assert_array_equal(np.count_nonzero(gains, 1), count)
        np.testing.assert_allclose(np.sort(found[:, :count]) - angles, 0, atol=0.02)


@slow
@pytest.mark.parametrize(
    ("size", "spacing", "pulse", "rate", "count"),
    [
        (8, 0.5, PULSE, 0.1, 4096),
        (8, 0.5, PULSE, 0.01, 16384),
        (4, 0.25, PULSE, 0.1, 4096),
        (2, 0.5, None, 0.1, 4096),
    ],
)
def test_false_alarms_alone_and_beside_a_strong_target(rng, size, spacing, pulse, rate, count):
    options = BOUNDS | {"pulse": pulse, "antenna_spacing": spacing, "false_alarm_rate": rate}
    estimator = sensing.PathEstimator(SINGLE.with_antennas(1, size), 2, **options)
    for present in (0, 1):
        scene, s = ([30 * present], [3.3 if pulse else 3], [0.8], [0.4]), sent(rng, count)
        r = noisy(rng, echo(s, *scene, size, spacing, pulse), 1.0)
        detected = np.count_nonzero(estimator(r, s, 1.0)[0], 1)
        assert detected.min() == present
        assert abs(np.mean(detected > present) - rate) < 3.5 * (rate * (1 - rate) / count) ** 0.5


@slow
def test_echoes_beyond_the_bounds_are_left_out(rng):
    options = BOUNDS | {"antenna_spacing": 0.25, "false_alarm_rate": 1e-4}
    estimator, s = sensing.PathEstimator(FRAME, 2, **options), sent(rng, 16)
    inside = echo(s, [0.7], [4.4], [-0.7], [-0.5], spacing=0.25)
    beyond = [(7, 0.3, 0.25), (30, 0.3, 0.25), (2.2, -3.3, 0.25), (2.2, 25.5, 0.25), (2.2, 1, 0.5)]
    for delay, doppler, spacing in beyond:
        r = noisy(rng, inside + echo(s, [1], [delay], [doppler], [0.9], spacing=spacing), 0.01)
        gains, *found = map(np.asarray, estimator(r, s, 0.01))
        np.testing.assert_array_equal(np.count_nonzero(gains, 1), 1)
        np.testing.assert_allclose(np.transpose(found)[0], [[4.4, -0.7, -0.5]] * 16, atol=0.15)
        assert not np.any(np.transpose(found)[1])


@slow
def test_batch_axes_and_a_saved_model(rng, tmp_path):
    options = BOUNDS | {"antenna_spacing": 0.4, "false_alarm_rate": 1e-6}
    inputs = [keras.Input((3, size, N + GUARD), dtype="complex64") for size in (8, 1)]
    inputs.append(keras.Input(()))
    outputs = sensing.PathEstimator(FRAME, 1, **options)(*inputs)
    keras.Model(inputs, outputs).save(tmp_path / "model.keras")
    s = sent(rng, 2, 3)
    signals = [np.complex64(echo(s, *ONE, spacing=0.4)), np.complex64(s), np.float32([1e-4, 1e-5])]
    found = keras.saving.load_model(tmp_path / "model.keras")(signals)
    np.testing.assert_allclose(found, np.tile(np.reshape(ONE, (4, 1, 1, 1)), (2, 3, 1)), atol=1e-3)


def test_a_config_keeps_the_spacing(estimator):
    assert sensing.PathEstimator.from_config(estimator.get_config()).antenna_spacing == 0.5


def test_the_bound_inverts_a_fisher_matrix_of_differences(rng):
    frame = afdm.Frame(afdm.OFDM(N), "cp", GUARD, num_rx_ant=4)
    s = dense.gaussian(rng, 1, 2 * (N + GUARD))

    def mean(x):
        real, imaginary, *positions = x.reshape(5, 3)
        return echo(s, real + 1j * imaginary, *positions, 4, 0.35, first=-GUARD).ravel()

    at = np.concatenate([np.real(THREE[0]), np.imag(THREE[0]), *THREE[1:]])
    slopes = np.array([mean(at + step) - mean(at - step) for step in 1e-6 * np.eye(15)]) / 2e-6
    expected = np.linalg.inv(2 / 0.3 * (slopes.conj() @ slopes.T).real).diagonal()[6:]
    found = bound(frame, s.reshape(2, 1, -1), 0.3, THREE, 0.35, num_frames=2)
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-6)


def test_the_bound_of_one_target_in_closed_form(rng):
    s, no = sent(rng, 2, 3), np.array([0.1, 0.2])
    _, doppler, angle = bound(FRAME, s, no, ([2], [5], [0.3], [0.9]), 0.4, None)
    snr = np.tile(4 * N / no[:, None, None], (3, 1))
    np.testing.assert_allclose(angle, 6 / (snr * 8 * 63 * (2 * np.pi * 0.4 * np.cos(0.9)) ** 2))
    np.testing.assert_allclose(doppler, 6 * N**2 / (snr * 8 * (N**2 - 1) * (2 * np.pi) ** 2))
    with pytest.warns(afdm.SimulationWarning, match="endfire"):
        *others, angle = bound(FRAME, s, no, ([2], [5], [0.3], [-np.pi / 2]), 0.4, None)
    np.testing.assert_allclose(others[1], doppler)
    assert np.isposinf(angle).all()


def test_the_map_equals_the_direct_sums(rng):
    frame, r, s = (
        SINGLE.with_antennas(1, 3),
        dense.gaussian(rng, 2, 3, 160),
        dense.gaussian(rng, 1, 160),
    )
    options = {"max_delay": 1, "max_doppler": 0.3, "oversampling": 2, "antenna_spacing": 0.4}
    by_frame = r.reshape(2, 3, 2, 80).swapaxes(1, 2), s.reshape(2, 1, 80)
    found = sensing.delay_doppler_map(frame, *by_frame, **BOUNDS | options, num_frames=2)
    np.testing.assert_allclose(found.angles[[0, -1]], [-np.pi / 2, np.pi / 2])
    for i, j, k in np.ndindex(found.values.shape[1:]):
        unit = echo(s, [1], [found.delays[i]], [found.dopplers[j]], [found.angles[k]], 3, 0.4)
        expected = np.sum(unit.conj() * r, (1, 2)) / (3 * np.vdot(s, s))
        np.testing.assert_allclose(found.values[:, i, j, k], expected, atol=1e-9)


@pytest.mark.parametrize("angle", [0, np.pi / 2])
def test_the_sidelobes_of_a_uniform_array(rng, angle):
    frame, s = SINGLE.with_antennas(1, 32), sent(rng)
    r = echo(s, [1], [0], [0], [angle], 32, pulse=None)
    options = {"max_delay": 0, "max_doppler": 0, "oversampling": 32, "antenna_spacing": 0.5}
    found = sensing.delay_doppler_map(frame, r, s, **options)
    assert found.sidelobes()[0] == pytest.approx(-13.23, abs=0.02)


def test_a_plot_shows_the_target(rng):
    s = sent(rng)
    found = sensing.delay_doppler_map(FRAME, echo(s, *ONE), s, **BOUNDS)
    ax = found.plot(x="angle", y="doppler")
    levels = ax.collections[0].get_array().reshape(len(found.dopplers), len(found.angles))
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    np.testing.assert_allclose(
        [found.dopplers[row], found.angles[column]], [-1.21, 0.52], atol=0.13
    )
    assert ax.get_xlim() == (-90, 90)
    with pytest.raises(ValueError, match="Use one of 'delay', 'doppler'"):
        found.plot(x="angle")


def test_the_ambiguity_function_does_not_depend_on_the_receiver(rng):
    s, options = sent(rng, 2), {"max_delay": 2, "max_doppler": 1}
    expected = sensing.ambiguity_function(SINGLE, s[:, 0], **options).values
    np.testing.assert_array_equal(sensing.ambiguity_function(FRAME, s, **options).values, expected)
    with pytest.raises(ValueError, match="antenna axis"):
        sensing.ambiguity_function(FRAME, s[:, 0], **options)


USES = [
    lambda frame, d: sensing.PathEstimator(frame, 1, **BOUNDS | {"antenna_spacing": d}),
    lambda frame, d: bound(frame, np.ones((1, 80)), 0.1, ONE, d),
    lambda frame, d: sensing.delay_doppler_map(
        frame, np.ones((8, 80)), np.ones((1, 80)), **BOUNDS | {"antenna_spacing": d}
    ),
]


@pytest.mark.parametrize("use", USES, ids=["estimator", "bound", "map"])
def test_arrays_that_do_not_fit(use):
    for frame, spacing, message in [
        (FRAME, None, "num_rx_ant=8.*Give antenna_spacing.*0.5"),
        (FRAME, -0.5, "must be > 0"),
        (SINGLE, 0.5, "one receive antenna.*num_rx_ant=2"),
        (SINGLE.with_antennas(1, 1), 0.5, "one receive antenna.*num_rx_ant=2"),
        (SINGLE.with_antennas(2, 8), 0.5, "num_tx_ant=2. Use num_tx_ant=1"),
    ]:
        with pytest.raises(ValueError, match=message):
            use(frame, spacing)
    with pytest.warns(afdm.SimulationWarning, match="looks like metres"):
        use(FRAME, 0.005)


def test_other_refusals(rng, estimator):
    s = sent(rng, 2)
    for r, own, message in ((s, s, r"r has.*\[8, 80\]"), (echo(s, *ONE), s[:, 0], r"\[1, 80\]")):
        with pytest.raises(ValueError, match=message):
            estimator(r, own, 0.1)
    for angles, message in ((None, "Give angles"), ([30], "deg2rad"), ([0, 0], "1 entries")):
        with pytest.raises(ValueError, match=message):
            bound(FRAME, s, 0.1, (*ONE[:3], angles))
    with pytest.raises(ValueError, match="angles need an array"):
        bound(SINGLE, s, 0.1, ONE, None)
    with pytest.raises(ValueError, match="cannot identify"):
        bound(FRAME, s, 0.1, ([1, 1], [2, 2], [0, 0], [np.pi / 2, -np.pi / 2]))
    with pytest.raises(ValueError, match="at most 5"):
        sensing.PathEstimator(FRAME, 6, **BOUNDS | {"max_delay": 0, "max_doppler": 0})
