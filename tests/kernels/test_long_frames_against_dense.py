"""The kernels for wide channels and long frames, and the taps that they never form."""

import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna
from support import TOLERANCE, small, wide

import sionna_afdm as afdm
from sionna_afdm import kernels
from sionna_afdm.kernels import Taps

TYPES = {"single": tf.complex64, "double": tf.complex128}


def convolved(h, s):
    """``h [..., T, Q+1]`` on ``s [..., T]``, one tap at a time."""
    r = np.zeros(np.broadcast_shapes(h.shape[:-1], s.shape), complex)
    for lag in range(min(h.shape[-2:])):
        r[..., lag:] += h[..., lag:, lag] * s[..., : s.shape[-1] - lag]
    return r


@pytest.mark.parametrize(
    ("n", "stride", "precision"),
    [(1024, 1, "single"), (8192, 1, "double"), (4096, 64, "single"), (25 * 64, 25, "double")],
)
def test_the_transform_of_a_few_long_frames(backend, n, stride, precision, rng):
    x, (pre, post) = dense.gaussian(rng, 3, n), np.exp(2j * np.pi * rng.random((2, n)))
    spectrum = np.fft.fft((x * pre).reshape(3, -1, stride), axis=1, norm="ortho").reshape(3, n)
    x, pre, post, y = (tf.constant(v, TYPES[precision]) for v in (x, pre, post, spectrum * post))
    basis, tolerance = kernels.Basis(pre, post, stride), TOLERANCE[precision]
    np.testing.assert_allclose(kernels.transform(x, basis), y, atol=tolerance)
    np.testing.assert_allclose(kernels.transform(y, basis, inverse=True), x, atol=tolerance)


@pytest.mark.parametrize(
    ("samples", "taps", "terms", "antennas", "precision"),
    [
        (4432, 332, 5, (1, 1), "single"),
        (257, 300, 2, (3, 2), "double"),
        (1100, 9, 4, (1, 2), "single"),
    ],
)
def test_a_channel_in_a_basis_and_its_adjoint(
    backend, samples, taps, terms, antennas, precision, rng
):
    (rx, tx), dtype, tolerance = antennas, TYPES[precision], 10 * TOLERANCE[precision]
    c, basis = dense.gaussian(rng, 2, rx, tx, terms, taps), rng.normal(size=(samples, terms))
    s, r = dense.gaussian(rng, 2, tx, samples), dense.gaussian(rng, 2, rx, samples)
    expected = convolved(basis @ c, s[:, None]).sum(2)
    sent, functions = tf.constant(s, dtype), tf.constant(basis, dtype.real_dtype)
    h = kernels.expand_taps(tf.constant(c.reshape(-1, terms, taps), dtype), functions)
    found = kernels.propagate(sent, h.split_pairs(antennas))
    np.testing.assert_allclose(found, expected, atol=tolerance)
    sums = kernels.correlate(sent, tf.constant(r, dtype), functions, taps)
    np.testing.assert_allclose(np.vdot(c, sums), np.vdot(expected, r), rtol=tolerance)


def test_paths_and_stored_taps_of_a_small_batch(backend, rng):
    frame = afdm.Frame(afdm.OFDM(2000), "cp", 30)
    gains, delays, shifts = dense.gaussian(rng, 4), [0, 7, 7, 29], [3.3, -1, 0.2, 9]
    s = dense.gaussian(rng, 2, 2030)
    expected = convolved(dense.taps(gains, delays, shifts, 2000, np.arange(-30, 2000)), s)
    r, h = afdm.DoublySelectiveChannel(frame, afdm.FixedPaths(gains, delays, shifts))(s)
    np.testing.assert_allclose(r, expected, atol=1e-4)
    stored = kernels.propagate(tf.constant(s, tf.complex64), Taps(h))
    np.testing.assert_allclose(stored, expected, atol=1e-4)


@pytest.mark.parametrize("model", ["ours", "uplink"])
def test_the_taps_that_are_asked_for_are_those_that_were_applied(model, rng):
    frame, paths = wide(guard="cpp", num_tx_ant=2, num_rx_ant=2)
    if model == "uplink":
        slower = afdm.RayleighPaths.from_profile("TDL-A", frame, 0.001, delay_spread=1e-7)
        paths = afdm.Uplink(frame, [paths, slower], [0, -20])
    s = dense.gaussian(rng, 8, 3, 2, frame.num_samples)
    r, h = afdm.DoublySelectiveChannel(frame, paths, continuous=True, normalize=True)(s)
    h = np.moveaxis(h, 1, 3).reshape(8, 2, 2, 3 * frame.num_samples, -1)
    expected = convolved(h, np.moveaxis(s, 1, 2).reshape(8, 1, 2, -1)).sum(2)
    np.testing.assert_allclose(np.moveaxis(r, 1, 2).reshape(expected.shape), expected, atol=1e-4)
    powers = np.mean(np.sum(abs(h) ** 2, -1), (0, 1, 3))
    np.testing.assert_allclose(powers.mean() if model == "ours" else powers / [1, 0.01], 1, 1e-3)


@pytest.mark.parametrize(
    ("n", "q", "c1"), [(256, 10, 0), (64, 3, 0.0131), (512, 1, 0), (512, 7, 0)]
)
def test_each_symbols_gain_of_a_prefixed_frame_by_dissection(backend, n, q, c1, rng):
    frame = afdm.Frame(afdm.AFDM(n, c1=c1, c2=0), "cpp", 12)
    r, h = dense.gaussian(rng, 2, n + 12), dense.gaussian(rng, 2, n + 12, q + 1) / 3
    x_hat, no_eff = afdm.BandedMMSEEqualizer(frame, sinr="exact", unbiased=False)(r, h, 0.01)
    matrix, rows = dense.model(h[1], n, "cpp", c1)
    x, gains = dense.mmse(matrix, dense.daft(n, c1, 0), r[1, rows], 0.01)
    np.testing.assert_allclose(x_hat[1], x, atol=1e-3)
    np.testing.assert_allclose(no_eff[1], 1 / gains - 1, rtol=1e-3)


def test_summaries_of_compact_taps(rng):
    for frame, model in (small(), wide()):
        h = afdm.DoublySelectiveChannel(frame, model).draw(3)
        weights, starts = rng.random((2, frame.num_samples)), np.arange(h.shape[2])
        found = h.weighted_sums(weights), h.tap_energies(weights[0]), *h.moments(starts, 30)
        taps = np.asarray(h.dense, complex)
        windows = np.stack([taps[:, lag : lag + 30, lag] for lag in starts], 2)
        expected = weights @ taps, weights[0] @ abs(taps) ** 2, windows.mean(1), windows.var(1)
        for mine, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(mine, theirs, atol=1e-3 * abs(theirs).max())


@pytest.mark.parametrize("is_noisy", [False, True])
def test_gradients_reach_the_wide_taps_that_a_user_holds(is_noisy, rng):
    frame, paths = wide(afdm.OFDM(1024), "cp")
    r, h = afdm.DoublySelectiveChannel(frame, paths)(dense.gaussian(rng, 2, 1120), 0.1)

    def gradient(taps):
        with tf.GradientTape() as tape:
            tape.watch(taps)
            known = afdm.NoisyCSI(frame, 0.0)(r, 0.1, taps)[0] if is_noisy else taps
            loss = tf.reduce_sum(tf.math.log(afdm.OneTapEqualizer(frame)(r, known, 0.1)[1]))
        return tape.gradient(loss, taps)

    np.testing.assert_allclose(gradient(h), gradient(h + 0), rtol=1e-4, atol=1e-5)


def test_a_users_equalizer_is_built_with_the_shape_of_the_taps():
    class Sized(afdm.BandedMMSEEqualizer):
        def build(self, r_shape, h_shape):
            self.num_taps = h_shape[-1]

    frame, paths = small()
    assert afdm.Link(frame, paths, Sized(frame)).equalizer.num_taps == 4


def wide_links():
    (frame, paths), antenna = wide(), Antenna("single", "V", "omni", 3.5e9)
    cdl = CDL("C", 3e-7, 3.5e9, antenna, antenna, "downlink", min_speed=100.0)
    ofdm, users = wide(afdm.OFDM(1024), "cp")[0], wide(num_tx_ant=2, num_rx_ant=2)[0]
    return {
        "MMSE": lambda: afdm.Link(frame, paths),
        "EP": lambda: afdm.Link(frame, paths, afdm.EPEqualizer(frame, 2, 2)),
        "one tap": lambda: afdm.Link(ofdm, paths, afdm.OneTapEqualizer(ofdm)),
        "TDL": lambda: afdm.Link(frame, TDL("C", 3e-7, 3.5e9, min_speed=100.0)),
        "CDL": lambda: afdm.Link(frame, afdm.DoublySelectiveChannel(frame, cdl, normalize=True)),
        "noisy": lambda: afdm.Link(frame, paths, csi=afdm.NoisyCSI(frame, 1e-3)),
        "refined": lambda: afdm.Link(*wide(pilots=afdm.SparsePilots(92, 0.06)), csi="refined"),
        "uplink": lambda: afdm.Link(users, afdm.Uplink(users, [paths, paths])),
        "amplifier": lambda: afdm.Link(
            frame, paths, tx_front_end=afdm.RappAmplifier(9), distortion="known"
        ),
        "slot": lambda: afdm.OFDMSlot(
            frame, paths, fft_size=256, cyclic_prefix_length=96, pilot_symbols=[1], csi="perfect"
        ),
    }


@pytest.mark.ci
def test_a_wide_link_never_forms_its_taps(monkeypatch):
    monkeypatch.setattr(Taps, "_form", lambda taps: pytest.fail(f"formed {taps.shape}"))
    for name, build in wide_links().items():
        b, b_hat = build()(4, 22.0)
        assert np.mean(b != b_hat) < 0.02, name
