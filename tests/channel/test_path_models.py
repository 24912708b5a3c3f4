"""Pulses, profiles and random paths, against their equations and Sionna's statistics."""

import dense
import numpy as np
import pytest
import tensorflow as tf
from scipy import signal, special
from sionna.phy.channel.tr38901 import TDL
from support import assert_agrees, deviation, measure, small, xla

import sionna_afdm as afdm

FRAME = afdm.Frame(afdm.OFDM(32), "zp", 32, subcarrier_spacing=120e3)


def raised_cosine(t, beta, span):
    """The textbook form, with its limit at the removable singularity."""
    singular = np.isclose(abs(2 * beta * t), 1)
    taper = np.cos(np.pi * beta * t) / np.where(singular, 1, 1 - (2 * beta * t) ** 2)
    return np.sinc(t) * np.where(singular, np.pi / 4, taper) * (abs(t) <= span)


def taps(model, count, frame=FRAME, **options):
    return np.asarray(afdm.DoublySelectiveChannel(frame, model, **options).draw_taps(count))


def assert_mean(samples, expected, slack=0.0):
    """Along the first axis, within 4.5 standard errors."""
    limit = 4.5 * samples.std(0) / len(samples) ** 0.5 + slack
    np.testing.assert_array_less(abs(samples.mean(0) - expected), limit)


@pytest.mark.parametrize("beta", [0, 0.4, 1])
def test_taps_with_a_pulse(beta, backend):
    gains, delays, dopplers = [1, 0.5j, -0.3], [0.25, 1.5, 3], [0.7, -2.4, 0]  # 2βt = 1 occurs.
    model = afdm.FixedPaths(gains, delays, dopplers, afdm.RaisedCosine(beta, 4))
    n, lag = np.ogrid[:64, :12]
    expected = sum(
        g * np.exp(-2j * np.pi * nu * n / 32) * raised_cosine(lag - 4 - tau, beta, 4)
        for g, tau, nu in zip(gains, delays, dopplers, strict=True)
    )
    np.testing.assert_allclose(taps(model, 1, precision="double")[0], expected, atol=1e-9)


def test_taps_equal_an_oversampled_chain(rng):
    pulse, factor, s = afdm.RaisedCosine(0.5, 12), 8, np.pad(dense.gaussian(rng, 32), (0, 32))
    # The root of the raised cosine's spectrum, on a fine grid.
    f = abs(np.fft.fftfreq(4096, 1 / factor))
    root = np.fft.fftshift(np.fft.ifft(np.cos(np.pi * np.clip(f - 0.25, 0, 0.5)))) * factor
    sent = signal.upfirdn(root, s, up=factor)
    arrived = 0.8 * np.roll(sent, 3) + 0.5j * np.roll(sent, 21)
    filtered = np.convolve(arrived, root) / factor
    expected = filtered[4096 - 12 * factor :: factor][:64]
    model = afdm.FixedPaths([0.8, 0.5j], [3 / 8, 21 / 8], [0, 0], pulse)
    np.testing.assert_allclose(afdm.DoublySelectiveChannel(FRAME, model)(s)[0], expected, atol=1e-3)


def both(letter, frame=FRAME):
    setting = {"delay_spread": 200e-9, "carrier_frequency": 90e9}
    ours = afdm.RayleighPaths.from_profile(f"TDL-{letter}", frame, speed=160, **setting)
    return ours, TDL(letter, min_speed=160.0, **setting)


@pytest.mark.parametrize("letter", "ABCDE")
@pytest.mark.ci
def test_profiles_have_sionnas_statistics(letter):
    def statistics(h):
        first, strongest = h[:, 0], abs(h[:, 0, 6]) ** 2
        lags = [np.sum(h[:, n] * first.conj(), 1) for n in (10, 30, 60)]
        # The fourth moment of the line of sight's tap holds the K-factor.
        return np.column_stack([abs(first) ** 2, *np.real(lags), *np.imag(lags), strongest**2])

    ours, theirs = (statistics(taps(model, 4096)) for model in both(letter))
    assert_mean(
        ours - theirs, 0, slack=(6 * np.pi) ** -2
    )  # Our sinc ends 6 samples from each path.


@pytest.mark.slow
@pytest.mark.seconds(15)
@pytest.mark.parametrize("letter", "CD")
def test_profiles_have_sionnas_ber(letter):
    ours, theirs = (measure(afdm.Link(FRAME, model), [2, 6], 8192) for model in both(letter))
    assert_agrees(ours, theirs.ber, deviation(theirs))


def test_the_jakes_spectrum_is_gaussian_with_a_bessel_autocorrelation():
    h = taps(afdm.RayleighPaths([0], max_doppler=1.5, jakes_spectrum=True), 8192)[..., 0]
    assert_mean(h[:, 1:] * h[:, :1].conj(), special.j0(2 * np.pi * 1.5 * np.arange(1, 64) / 32))
    expected = 1 + special.j0(2 * np.pi * 1.5 * 9 / 32) ** 2
    assert_mean(abs(h[:, 0] * h[:, 9]) ** 2, expected)


def test_a_satellite_profile_keeps_its_line_of_sight():
    model = afdm.RayleighPaths.from_profile("ntn-tdl-c", FRAME, 0.1, delay_spread=1e-7, pulse=None)
    powers = abs(taps(model, 8192)[:, 0]) ** 2
    direct, diffuse, late = 10 ** (np.array([-0.394, -10.618, -23.373]) / 10)
    total = direct + diffuse + late
    assert_mean(powers[:, [0, 6]], np.array([direct + diffuse, late]) / total)
    assert_mean(powers[:, 0] ** 2, (direct**2 + 4 * direct * diffuse + 2 * diffuse**2) / total**2)


def test_doppler_offset_and_drift():
    model = afdm.RayleighPaths([0], max_doppler=0, doppler_offset=2.5, doppler_rate=40)
    channel = afdm.DoublySelectiveChannel(FRAME, model, precision="double")
    h = np.asarray(channel(np.zeros(64), start_time=0.05)[1])[:, 0]
    shift = -np.angle(h[1:] / h[:-1]) * 32 / (2 * np.pi)
    np.testing.assert_allclose(shift, 2.5 + 40 * (0.05 + np.arange(0.5, 63) / FRAME.bandwidth))


def test_random_paths():
    h = taps(afdm.RandomPaths(3, 6, 2, integer_doppler=True), 4096)
    filled = abs(h[:, 0]) > 1e-5
    assert np.all(filled.sum(1) == 3)
    assert_mean(filled[:, 1:], 2 / 6)
    assert_mean(np.sum(abs(h[:, 0]) ** 2, 1), 1)
    np.testing.assert_allclose(h[:, 32], h[:, 0], atol=1e-4)  # Whole shifts repeat after N.
    model = afdm.RandomPaths(3, 4.5, 1, pulse=afdm.RaisedCosine(0.5, 4))
    assert_mean(np.sum(abs(taps(model, 4096)[:, 0]) ** 2, 1), model.mean_power)
    assert model.mean_power == pytest.approx(1 / 3 + 2 / 3 * (1 - 0.5 / 4), abs=0.01)


@pytest.mark.parametrize("model", [small()[1], *both("A")], ids=["paths", "profile", "sionna"])
def test_a_key_continues_the_channel_with_fresh_noise(model):
    channel = afdm.DoublySelectiveChannel(FRAME, model, continuous=True)
    key, s = channel.draw_key(), tf.zeros([3, 4, 64])
    whole = channel(s, key=key)[1]
    (w1, h1), (w2, h2) = (
        channel(s[:, :2], 1.0, key=key, start_time=t * FRAME.duration) for t in (0, 2)
    )
    np.testing.assert_allclose(np.concatenate([h1, h2], 1), whole, atol=2e-4)
    assert abs(np.mean(w1 * np.conj(w2))) < 0.25
    assert not np.allclose(channel(s)[1], whole, atol=0.01)


def test_fixed_taps_draw_each_row_equally(rng):
    rows = dense.gaussian(rng, 5, 64, 3).astype(np.complex64)
    rows /= np.sqrt(np.mean(np.sum(abs(rows) ** 2, -1)))
    channel = afdm.DoublySelectiveChannel(FRAME, afdm.FixedTaps(rows))
    for call in (channel, tf.function(channel), xla(channel)):
        h = np.asarray(call(tf.zeros([2000, 64]))[1])
        assert_mean(np.all(h[:, None] == rows, (2, 3)), 1 / 5)


def test_normalising_by_the_mean_keeps_the_fading():
    model = afdm.FixedTaps([[[1e-4]], [[3e-4]]])
    with pytest.raises(ValueError, match="-73.0 dB"):
        afdm.DoublySelectiveChannel(FRAME, model)
    kept = afdm.DoublySelectiveChannel(FRAME, model, normalize=False)
    assert kept.mean_power == pytest.approx(5e-8)
    powers = abs(taps(model, 64, normalize="mean")[:, 0, 0]) ** 2
    np.testing.assert_allclose(np.unique(powers), [0.2, 1.8], rtol=1e-5)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (np.ones((4, 3)), r"h\[:, None\]"),
        (np.ones((4, 10, 3)), "time steps"),
        (np.full((4, 1, 3), np.nan), "NaN"),
        (np.ones((4, 2, 2, 1, 3)), "antennas"),
        (np.ones((4, 1, 40)), "guard_length"),
    ],
)
def test_bad_taps(h, message):
    with pytest.raises(ValueError, match=message):
        afdm.DoublySelectiveChannel(FRAME, afdm.FixedTaps(h))


@pytest.mark.parametrize(("name", "nanoseconds"), [("A30", 30), ("B100", 100), ("C300", 300)])
def test_a_test_profile_has_the_delay_spread_of_its_name_and_a_shift_in_hz(name, nanoseconds):
    frame = afdm.Frame(afdm.OTFS(512, 4), "cp", 64, num_blocks=4, bandwidth=1e7)
    paths = afdm.RayleighPaths.from_profile(f"TDL-{name}", frame, max_doppler_hz=400)
    spread = np.sqrt(np.cov(paths.delays, aweights=paths.powers, bias=True)) * 100
    assert spread == pytest.approx(nanoseconds, rel=0.01)
    assert paths.max_doppler == pytest.approx(400 * 2048 / 1e7)
    with pytest.raises(ValueError, match="without max_doppler"):
        afdm.RayleighPaths.from_profile("EVA", frame, 1.0, max_doppler_hz=400)
