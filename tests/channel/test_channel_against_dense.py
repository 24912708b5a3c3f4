import dense
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from sionna.phy import config
from support import AWGN, TOLERANCE, reference, small

import sionna_afdm as afdm
from sionna_afdm.kernels.portable.channel import threefry

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize(
    ("n", "guard", "delays", "batch"),
    [(17, "zp", [0], 1), (16, "cpp", [5, 2, 2, 15], 17), (301, "zp", [1, 1, 7], 17)],
)
def test_fixed_paths(backend, rng, n, guard, delays, batch, precision):
    frame = afdm.Frame(afdm.AFDM(n, max_doppler=1), guard, 15)
    gains, dopplers = dense.gaussian(rng, len(delays)), rng.uniform(-2, 2, len(delays))
    paths, s = afdm.FixedPaths(gains, delays, dopplers), dense.gaussian(rng, batch, n + 15)
    r, h = afdm.DoublySelectiveChannel(frame, paths, precision=precision)(s)
    expected = dense.taps(gains, delays, dopplers, n, np.arange(n + 15) - 15 * (guard != "zp"))
    np.testing.assert_allclose(h[-1], expected, atol=TOLERANCE[precision])
    np.testing.assert_allclose(r, s @ dense.convolution(expected).T, atol=TOLERANCE[precision])


@pytest.mark.parametrize("guard", ["zp", "cpp"])
def test_consecutive_frames_share_one_channel(rng, guard):
    frame, _ = small(guard)
    gains, delays, dopplers = [1, 0.5j], [0, 3], [0.37, -0.9]
    paths, s = afdm.FixedPaths(gains, delays, dopplers), dense.gaussian(rng, 2, 3, 36)
    r, h = afdm.DoublySelectiveChannel(frame, paths, continuous=True)(s, start_time=100.0001)
    times = np.arange(108) - 4 * (guard != "zp") + 100.0001 * frame.bandwidth
    expected = dense.taps(gains, delays, dopplers, 32, times)
    np.testing.assert_allclose(np.reshape(h[1], (108, 4)), expected, atol=1e-5)
    np.testing.assert_allclose(
        np.ravel(r[1]), dense.convolution(expected) @ s[1].ravel(), atol=1e-5
    )


def test_profile_has_its_powers_and_jakes_autocorrelation():
    frame, paths = reference()
    h = afdm.DoublySelectiveChannel(frame, paths).draw_taps(4096).numpy()
    powers = 10 ** (np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]) / 10)
    expected = np.bincount([0, 0, 1, 1, 1, 3, 4, 7, 10], powers / powers.sum())
    np.testing.assert_allclose(np.mean(abs(h[:, 0]) ** 2, 0), expected, rtol=4 / 64)
    correlation = np.einsum("bnl,bl->n", h, h[:, 0].conj()) / len(h)
    jakes = scipy.special.j0(2 * np.pi * np.arange(320) / 256)
    np.testing.assert_allclose(correlation, jakes, atol=4 * np.linalg.norm(expected) / 64)


def test_doppler_options():
    frame, _ = reference()
    moving = afdm.RayleighPaths.from_profile(
        "ETU", frame, speed=100, carrier_frequency=3e9, pulse=None
    )
    assert moving.max_doppler == pytest.approx(1000.69 / 15e3, rel=1e-4)
    _, whole = afdm.RayleighPaths([0, 1], max_doppler=2.7, integer_doppler=True).draw(500)
    assert set(np.ravel(whole)) == {-2, -1, 0, 1, 2}
    _, given = afdm.RayleighPaths([0, 1], dopplers=[0.5, -1], doppler_offset=3).draw(2)
    assert given.numpy().tolist() == [[3.5, 2.0]] * 2


def test_line_of_sight_is_rician():
    frame, _ = small()
    paths = afdm.RayleighPaths([0], max_doppler=0.1, k_factor_db=6, doppler_offset=2)
    h = afdm.DoublySelectiveChannel(frame, paths).draw_taps(4000).numpy()[..., 0]
    k = 10**0.6
    rice = scipy.stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert scipy.stats.kstest(abs(h[:, 9]), rice.cdf).pvalue > 1e-3
    assert np.angle(np.vdot(h[:, 0], h[:, 1])) == pytest.approx(-2 * np.pi * 2 / 32, abs=2e-3)


def test_threefry_gives_the_published_answers():
    """The known-answer vectors of Random123."""
    for key, counter, expected in [
        ([0, 0], [0, 0], [0x6B200159, 0x99BA4EFE]),
        ([0x13198A2E, 0x03707344], [0x243F6A88, 0x85A308D3], [0xC4923A9C, 0x483DF7A0]),
    ]:
        words = threefry(tf.constant(key, tf.uint32), *tf.constant(counter, tf.uint32))
        assert [int(word) for word in words] == expected


def test_noise_is_white_and_gaussian_along_the_leading_axes():
    channel = afdm.DoublySelectiveChannel(reference()[0], AWGN)
    w = channel(np.zeros((2, 1000, 320)), [1.0, 4.0])[0].numpy() / [[[1]], [[2]]]
    limit = 4 / np.sqrt(w.size)
    assert scipy.stats.kstest(abs(w.ravel()) ** 2, "expon").pvalue > 1e-3
    assert scipy.stats.kstest(w.real.ravel() * np.sqrt(2), "norm").pvalue > 1e-3
    assert abs(np.mean(w * w)) < 1.5 * limit
    for axis in range(3):
        assert abs(np.mean(w * np.roll(w, 1, axis).conj())) < 1.5 * limit


def test_a_seed_gives_one_realisation_on_every_path_and_precision(backend):
    def received(precision):
        config.seed = 5
        channel = afdm.DoublySelectiveChannel(*small(), precision=precision)
        return channel(np.ones((19, 36)), 0.5)[0]

    with afdm.use_backend("portable"):
        expected = received("double")
    np.testing.assert_allclose(received("single"), expected, atol=1e-4)
    np.testing.assert_allclose(received("double"), expected, atol=1e-9)


@pytest.mark.parametrize("guard", ["zp", "cpp"])
def test_matrices_and_the_closed_form(guard):
    frame = afdm.Frame(afdm.AFDM(17, c1=0.0931, c2=0.02), guard, 4)
    gains, delays, dopplers = [1, 0.5j, -0.3], [0, 3, 3], [1.0, -0.4, 0]
    paths = afdm.FixedPaths(gains, delays, dopplers)
    h = afdm.DoublySelectiveChannel(frame, paths, precision="double").draw_taps(1)[0]
    a, (matrix, _) = dense.daft(17, 0.0931, 0.02), dense.model(h.numpy(), 17, guard, 0.0931, False)
    closed = sum(
        gain * afdm.matrices.path_matrix(frame, delay, doppler)
        for gain, delay, doppler in zip(gains, delays, dopplers, strict=True)
    )
    np.testing.assert_allclose(afdm.matrices.channel_matrix(frame, h), matrix, atol=1e-9)
    np.testing.assert_allclose(closed, a @ matrix @ a.conj().T, atol=1e-9)
    np.testing.assert_allclose(afdm.matrices.effective_channel_matrix(frame, h), closed, atol=1e-9)
