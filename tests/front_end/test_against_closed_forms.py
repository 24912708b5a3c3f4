import dense
import numpy as np
import pytest
from scipy import integrate, special
from support import AWGN, assert_agrees, measure, transmit, xla

import sionna_afdm as afdm

N = 64
OFDM = afdm.Frame(afdm.OFDM(N), "cp", 8)


def power(x):
    return np.mean(abs(np.asarray(x)) ** 2)


def subcarrier_matrix(front_end):
    """Row i is what the subcarriers receive of symbol i."""
    samples = front_end(transmit(OFDM, np.eye(N, dtype=complex)))
    return np.fft.fft(np.asarray(samples)[:, 8:], norm="ortho")


@pytest.mark.parametrize("offset", [0.05, -0.3])
def test_interference_of_a_frequency_offset(offset):
    matrix = subcarrier_matrix(afdm.FrequencyOffset(OFDM, offset))
    wanted = np.sin(np.pi * offset) / (N * np.sin(np.pi * offset / N))
    turn = np.exp(1j * np.pi * offset * (N - 1) / N)
    np.testing.assert_allclose(np.diag(matrix), wanted * turn, atol=1e-5)
    assert N * power(matrix - np.diag(np.diag(matrix))) == pytest.approx(1 - wanted**2, rel=1e-4)


@pytest.mark.parametrize("delay", [3, 0.3, -1.5])
def test_a_timing_offset_turns_a_tone(delay):
    tone = np.exp(2j * np.pi * 0.1 * np.arange(100))
    late = afdm.TimingOffset(delay, afdm.RaisedCosine(0.3, 16))(tone)
    np.testing.assert_allclose(late[20:80], tone[20:80] * np.exp(-0.2j * np.pi * delay), atol=1e-3)


def test_phase_noise_has_the_lorentzian_autocorrelation():
    y = np.asarray(afdm.PhaseNoise(OFDM, linewidth=3e3)(np.ones((8192, N + 8))))
    for lag in (1, 20, 60):
        products = (y[:, 5 + lag] * y[:, 5].conj()).real
        expected = np.exp(-np.pi * 3e3 * lag / OFDM.bandwidth)
        assert abs(products.mean() - expected) < 4 * products.std() / 8192**0.5
    np.testing.assert_allclose(y[:, 8], 1, atol=1e-6)


def test_image_rejection():
    matrix = subcarrier_matrix(afdm.IQImbalance(gain_db=1, phase_deg=5))
    g, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    expected = (1 + 2 * g * cosine + g**2) / (1 - 2 * g * cosine + g**2)
    assert abs(matrix[3, 3] / matrix[3, -3]) ** 2 == pytest.approx(expected, rel=1e-4)
    assert np.sum(abs(matrix[3]) ** 2) == pytest.approx(1, rel=1e-5)


def test_bussgang_gain_and_power_of_clipping(rng):
    x, ratio = dense.gaussian(rng, 400_000), 10**0.2
    y = np.asarray(afdm.Clipper(2)(x))
    gain = 1 - np.exp(-ratio) + np.sqrt(np.pi * ratio) / 2 * special.erfc(np.sqrt(ratio))
    assert np.mean(y * x.conj()).real / power(x) == pytest.approx(gain, rel=3e-3)
    assert power(y) == pytest.approx(1 - np.exp(-ratio), rel=5e-3)


def test_output_power_of_the_amplifier(rng):
    y = afdm.RappAmplifier(3, smoothness=2)(dense.gaussian(rng, 400_000))
    expected = integrate.quad(lambda p: p / np.hypot(1, p / 10**0.3) * np.exp(-p), 0, 50)[0]
    assert power(y) == pytest.approx(expected, rel=5e-3)
    np.testing.assert_allclose(afdm.RappAmplifier(0, 50)([0.0, 1e6]), [0, 1], atol=1e-5)


def test_quantisation_noise(rng):
    x = 7 * dense.gaussian(rng, 400_000)
    step = 2 * 5 / 2**10
    assert power(afdm.ADC(10, full_scale=5)(x) - x) / 49 == pytest.approx(step**2 / 12, rel=0.03)
    # One bit leaves 1 - 2/π. The others are from Max's table of uniform quantisers (1960).
    for bits, least in [(1, 1 - 2 / np.pi), (2, 0.1188), (4, 0.01154)]:
        assert power(afdm.ADC(bits)(x) - x) / 49 == pytest.approx(least, rel=0.02)


def test_the_filters_undo_each_other(rng):
    s, pulse = dense.gaussian(rng, 50, 200), afdm.RaisedCosine(0.35, 12)
    shaped = afdm.PulseShaper(pulse, 4)(s)
    assert np.sum(abs(shaped) ** 2) / 4 == pytest.approx(np.sum(abs(s) ** 2), rel=1e-3)
    np.testing.assert_allclose(afdm.MatchedFilter(pulse, 4)(shaped), s, atol=0.01)


def test_papr_and_spectrum_of_the_continuous_signal():
    frame, pulse = afdm.Frame(afdm.SingleCarrier(256), "cp", 0), afdm.RaisedCosine(0.25, 12)
    assert 3 < np.median(afdm.plots.papr(frame, pulse=pulse)) < 5.3  # At the samples it is 0 dB.
    frequency, density = afdm.plots.spectrum(frame, pulse=pulse)
    edge, beyond = (abs(abs(frequency) / frame.bandwidth - x) < 0.01 for x in (0.5, 0.8))
    inside = np.median(density[abs(frequency) < 0.3 * frame.bandwidth])
    assert np.median(density[edge]) - inside == pytest.approx(-3, abs=0.5)
    assert density[beyond].max() < inside - 30


@pytest.mark.parametrize(
    "layer",
    [
        afdm.FrequencyOffset(OFDM, 0.1),
        afdm.TimingOffset(0.4),
        afdm.IQImbalance(1, 2),
        afdm.RappAmplifier(2),
        afdm.Clipper(1),
        afdm.ADC(3),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_compiled_copies_agree(layer, rng):
    x = dense.gaussian(rng, 2, 3, N + 8).astype(np.complex64)
    copy = type(layer).from_config(layer.get_config())
    np.testing.assert_allclose(xla(copy)(x), layer(x), atol=1e-5)


@pytest.mark.parametrize(("side", "gain"), [("tx_front_end", 0.25), ("rx_front_end", 1)])
@pytest.mark.parametrize("factor", [0.5, 10])
def test_ebno_holds_between_the_front_ends_unless_they_add_energy(side, gain, factor):
    link = afdm.Link(afdm.Frame(afdm.OFDM(N), "zp", 0), AWGN, **{side: lambda s: s * factor})
    gain = gain if factor < 1 else 1
    assert_agrees(measure(link, [3], 1024), [special.erfc(np.sqrt(gain * 10**0.3)) / 2])


def test_noisy_csi_has_the_given_error(rng):
    h = dense.gaussian(rng, 4096, N + 8, 3) * [1, 0, 1]
    h_hat, err_var = afdm.NoisyCSI(OFDM, 0.02)(h[..., 0], 0.1, h)
    by_tap = np.mean(abs(h_hat - h) ** 2, (0, 1))
    np.testing.assert_allclose(by_tap, [0.01, 0, 0.01], rtol=4 / 4096**0.5, atol=1e-10)
    np.testing.assert_allclose(err_var, 0.02, rtol=1e-6)
