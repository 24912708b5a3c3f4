"""Streams against closed forms, and against themselves in other pieces."""

import numpy as np
import pytest
import tensorflow as tf
from dense import gaussian
from scipy import signal
from scipy.special import j0
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna

import sionna_afdm as afdm

ci = pytest.mark.ci
FRAME = afdm.Frame(afdm.OFDM(256), "cp", 0)
PAIRS = FRAME.with_antennas(2, 3)
PULSE = afdm.RaisedCosine(0.3, 6)
CUTS = [0, 1, 1, 8, 300, 301, 4200]


def whole_and_in_pieces(stream, x, *others, cuts=CUTS):
    outputs = []
    for pieces in ([x], np.split(x, cuts, -1)):
        config.seed = 1
        stream.reset()
        outputs.append(np.concatenate([stream(piece, *others) for piece in pieces], -1))
    return outputs


def of_paths(x, first, gains, delays, dopplers):
    n = first + np.arange(len(x))
    paths = zip(gains, delays, dopplers, strict=True)
    return sum(
        g * np.exp(-2j * np.pi * v * n / 256) * np.pad(x, (d, 0))[: len(x)] for g, d, v in paths
    )


def test_fixed_paths_follow_their_formula_even_after_1e10_samples(rng):
    paths = [0.8, 0.6j], [0, 700], [0.37, -1.21]
    channel = afdm.StreamChannel(FRAME.replace(guard_length=9), afdm.FixedPaths(*paths))
    x = gaussian(rng, 20_000)
    for found in whole_and_in_pieces(channel, x):
        np.testing.assert_allclose(found, of_paths(x, 0, *paths), atol=2e-5)
    channel.skip(10**10)
    np.testing.assert_allclose(channel(x), of_paths(x, 10**10 + len(x), *paths), atol=2e-5)
    assert channel.position == 10**10 + 2 * len(x)


def cdl():
    antenna = Antenna("single", "V", "omni", 3.5e9)
    model = CDL("A", 1e-7, 3.5e9, antenna, antenna, "uplink", min_speed=30.0)
    return afdm.DoublySelectiveChannel(FRAME.replace(guard_length=32), model, normalize=True)


def in_numpy(frame, batch_size, start_time=0.0):
    seconds = float(start_time) + np.arange(frame.num_samples) / frame.bandwidth
    return np.exp(1j * np.random.normal(0, 900, (int(batch_size), 1, 1)) * seconds[:, None])


def tdl_c(frame):
    return afdm.RayleighPaths.from_profile("TDL-C", frame, 0.1, delay_spread=3e-7)


@ci
@pytest.mark.parametrize(
    ("frame", "model"),
    [
        (PAIRS, lambda: tdl_c(PAIRS)),
        (PAIRS, lambda: afdm.Uplink(PAIRS, [tdl_c(PAIRS), afdm.RandomPaths(3, 5, 1)])),
        (FRAME, cdl),
        (FRAME, lambda: in_numpy),
        (FRAME, lambda: afdm.FixedTaps(np.exp(0.3j * np.arange(60))[None, :, None], 3.84e3)),
    ],
)
def test_any_cutting_gives_the_same_output_and_noise(frame, model, rng):
    x = gaussian(rng, 2, *frame.tx_shape, 50_000)
    channel = afdm.StreamChannel(frame, model())
    whole, in_pieces = whole_and_in_pieces(channel, x, [0.0, 0.5])
    assert whole.shape == (2, *frame.rx_shape, 50_000)
    np.testing.assert_allclose(in_pieces, whole, atol=2e-5)
    noise = whole - whole_and_in_pieces(channel, x, cuts=[])[0]
    np.testing.assert_allclose(noise[0], 0, atol=1e-6)
    noise = noise[1].ravel()
    lags = abs(signal.correlate(noise, noise))[len(noise) - 1 :] / len(noise)
    assert lags[0] == pytest.approx(0.5, rel=0.02)
    assert lags[1:].max() < 5 * 0.5 / len(noise) ** 0.5


@ci
@pytest.mark.filterwarnings("ignore:.*flat")
@pytest.mark.parametrize("is_sionnas", [False, True])
def test_the_correlation_across_calls_is_j0_even_after_1e10_samples(is_sionnas):
    model = afdm.RayleighPaths([6], max_doppler=0.1, jakes_spectrum=True)
    if is_sionnas:
        model = TDL("A", 0.0, 3e9, min_speed=0.1 * 15e3 * 299_792_458 / 3e9)
    channel = afdm.StreamChannel(FRAME, model)
    channel.skip(10**10)
    h = np.concatenate([channel(np.ones((400, 700))) for _ in range(4)], 1)[:, 6:]
    assert np.mean(abs(np.diff(h, 2)) ** 2) < 1e-9
    for lag in (0, 500, 1500, 2700):
        products = h[:, 0] * h[:, lag].conj()
        assert abs(products.mean() - j0(2 * np.pi * 0.1 * lag / 256)) < 4 * products.std() / 20


@ci
def test_one_stream_has_the_statistics_of_its_model_over_time():
    model = afdm.RayleighPaths([0], max_doppler=4, jakes_spectrum=True)
    h = np.asarray(afdm.StreamChannel(FRAME, model)(np.ones((4, 400_000))))
    for lag in (0, 15, 40):
        found = np.mean(h[:, : -lag or None] * h[:, lag:].conj(), 1)
        np.testing.assert_allclose(found, j0(2 * np.pi * 4 * lag / 256), atol=0.06)


def test_what_cannot_stream_is_refused():
    channel = afdm.StreamChannel(FRAME, afdm.FixedTaps(np.ones((1, 1000, 1))))
    channel(np.ones(900))
    with pytest.raises(ValueError, match="recording ends after 1,000 samples"):
        channel(np.ones(101))
    with pytest.raises(ValueError, match=r"call reset\(\)"):
        channel(np.ones((2, 10)))
    with pytest.raises(ValueError, match="graph_mode=None"):
        tf.function(channel)(tf.ones(10))
    np.testing.assert_array_equal(channel(np.ones(100)), 1)
    with pytest.raises(ValueError, match="keyword start_time"):
        afdm.StreamChannel(FRAME, lambda frame, batch_size: np.ones((batch_size, 1, 1), complex))
    noise = afdm.PhaseNoise(FRAME, 100)
    with pytest.raises(ValueError, match="one by one"):
        afdm.StreamFrontEnd(lambda x: noise(x))
    with pytest.raises(ValueError, match="how the stream is cut"):
        afdm.StreamFrontEnd(lambda x: tf.cumsum(x, -1))(np.ones(10))
    with pytest.raises(ValueError, match="oversampling=4"):
        afdm.StreamFrontEnd(afdm.MatchedFilter(PULSE, 4))


class Echo(afdm.FrontEnd):
    memory = 2

    def apply(self, x, start=0):
        time = tf.cast(start + np.arange(x.shape[-1], dtype=float), x.dtype)
        return (x + 0.5 * tf.pad(x, [(0, 0), (2, 0)])[:, :-2]) * tf.exp(1e-3j * time)


@pytest.mark.parametrize(
    "parts",
    [
        [afdm.TimingOffset(-2), afdm.FrequencyOffset(FRAME, 0.3), afdm.IQImbalance(1, 3)],
        [afdm.TimingOffset(2.3), Echo(), tf.math.conj],
        [afdm.PulseShaper(PULSE, 4), afdm.RappAmplifier(3), afdm.MatchedFilter(PULSE, 4)],
    ],
)
def test_front_ends_on_a_stream_are_those_on_the_whole_signal(parts, rng):
    x, stream = gaussian(rng, 2, 4500), afdm.StreamFrontEnd(parts)
    latency = round(stream.latency)
    expected = np.pad(x, [(0, 0), (latency, 0)])
    for part in parts:
        expected = (
            part(expected, oversampling=1) if isinstance(part, afdm.FrontEnd) else part(expected)
        )
    for found in whole_and_in_pieces(stream, x):
        np.testing.assert_allclose(found[:, 20:], expected[:, 20:4500], atol=1e-4)


@pytest.mark.parametrize(
    "noise", [{"linewidth": 100}, pytest.param({"mask": {1e4: -80, 1e6: -120}}, marks=ci)]
)
def test_any_cutting_gives_the_same_output_of_random_and_resampling_parts(noise, rng):
    parts = [afdm.PulseShaper(PULSE, 2), afdm.PhaseNoise(PAIRS, **noise), afdm.ClockOffset(-800)]
    parts += [afdm.MatchedFilter(PULSE, 2), afdm.ADC(4)]
    whole, in_pieces = whole_and_in_pieces(afdm.StreamFrontEnd(parts), gaussian(rng, 2, 2, 9000))
    assert whole.shape == (2, 2, 8993)
    # Rounding moves a rare sample into the next cell of the ADC.
    assert np.mean(abs(whole - in_pieces)[..., 50:] > 1e-4) < 1e-3


@pytest.mark.parametrize("ppm", [250, -3000])
def test_a_clock_offset_resamples_a_tone_even_after_1e10_samples(ppm):
    def tone(times):
        return np.exp(2j * np.pi * 0.41 * times)

    rate, n = 1 + ppm / 1e6, np.arange(8000.0)
    y = afdm.ClockOffset(ppm)(tone(n))
    assert len(y) == round(8000 * rate)
    np.testing.assert_allclose(y[40:-40], tone(np.arange(len(y)) / rate)[40:-40], atol=3e-3)
    parts = [afdm.FrequencyOffset(FRAME, 0.3), afdm.ClockOffset(ppm)]
    stream = afdm.StreamFrontEnd(parts, oversampling=4)
    stream.skip(10**10)
    y = stream(tone(10**10 + n))
    times = (round(10**10 * rate) + np.arange(len(y))) / rate - stream.latency
    expected = tone(times) * np.exp(2j * np.pi * 0.3 / 1024 * times)
    np.testing.assert_allclose(y[80:], expected[80:], atol=3e-3)


@ci
@pytest.mark.parametrize("oversampling", [1, 4])
def test_phase_noise_on_a_stream_has_its_linewidth_or_its_mask(oversampling):
    rate, ones = FRAME.bandwidth * oversampling, np.ones((64, 40_000))
    stream = afdm.StreamFrontEnd(afdm.PhaseNoise(FRAME, 50), oversampling)
    phase = np.unwrap(np.angle(stream(ones)))
    steps = np.diff(phase[:, ::1000])
    assert steps.var() == pytest.approx(
        2 * np.pi * 50 * 1000 / rate, rel=4 * (2 / steps.size) ** 0.5
    )
    stream = afdm.StreamFrontEnd(afdm.PhaseNoise(FRAME, mask={3e4: -80, 3e5: -100}), oversampling)
    hertz, density = signal.welch(np.angle(stream(ones)), rate, nperseg=4096, detrend=False)
    found = 10 * np.log10(np.interp([1e4, 3e4 * 10**0.5, 1e6], hertz, density.mean(0) / 2))
    np.testing.assert_allclose(found, [-80, -90, -100], atol=0.6)


def test_the_gain_control_of_a_stream_follows_its_level(rng):
    x = gaussian(rng, 2, 8000) * [[1e-3], [50]]
    errors = np.mean(abs(afdm.StreamFrontEnd(afdm.ADC(4))(x) - x) ** 2, 1) / [1e-6, 2500]
    np.testing.assert_allclose(errors, 0.01154, rtol=0.15)  # Max's uniform quantiser of 16 levels.
