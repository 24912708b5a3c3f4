import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Constellation
from support import measure, reference, small, xla

import sionna_afdm as afdm

PSK = Constellation("custom", 3, np.exp(2j * np.pi * np.arange(8) / 8), precision="double")
TINY = {
    "plain": (afdm.Frame(afdm.AFDM(4, max_doppler=0), "zp", 2), 2, None),
    "antennas": (afdm.Frame(afdm.OFDM(3), "cp", 2, num_tx_ant=2, num_rx_ant=1), 1, None),
    "pilots": (
        afdm.Frame(afdm.AFDM(5, max_doppler=0), "cpp", 1, pilots=afdm.EmbeddedPilots(1, 0)),
        3,
        PSK,
    ),
}


@pytest.mark.parametrize("name", TINY)
def test_equals_ml_once_k_is_large(name, backend, rng):
    frame, bits, points = TINY[name]
    r = dense.gaussian(rng, 40, *frame.rx_shape, frame.num_samples)
    h = dense.gaussian(rng, 40, *frame.antenna_shape, frame.num_samples, 2)
    for options in ({"hard_out": True}, {"demapping_method": "maxlog" if points else "app"}):
        options |= {"constellation": points, "precision": "double"}
        expected = afdm.MLDetector(frame, bits, **options)(r, h, 0.4)
        found = afdm.KBestDetector(frame, bits, 1000, **options)(r, h, 0.4)
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.ci
def test_it_compiles_beside_pilots(rng):
    frame, bits, points = TINY["pilots"]
    r, h = (dense.gaussian(rng, 4, frame.num_samples, *x) for x in ((), (2,)))
    detector = afdm.KBestDetector(frame, bits, 8, constellation=points, precision="double")
    np.testing.assert_allclose(xla(detector)(r, h, 0.4), detector(r, h, 0.4), atol=1e-8)


def test_both_paths_keep_the_same_few_paths(rng):
    n, points = 37, tf.constant(PSK())
    factor, estimate = dense.gaussian(rng, 3, n, n), tf.constant(dense.gaussian(rng, 3, n))
    covariance = tf.constant(np.linalg.inv(factor @ factor.conj().swapaxes(1, 2) + np.eye(n)))
    found = afdm.kernels.tree_search(covariance, estimate, points, 11)
    with afdm.use_backend("portable"):
        metrics, symbols = afdm.kernels.tree_search(covariance, estimate, points, 11)
    np.testing.assert_array_equal(found[1], symbols)
    x = points.numpy()[symbols] - estimate.numpy()[:, None]
    expected = np.einsum("bki,bji,bkj->bk", x.conj(), np.linalg.inv(covariance), x).real
    for each in (found[0], metrics):
        np.testing.assert_allclose(each, expected - expected[:, :1], atol=1e-8)


@pytest.mark.ci
def test_no_floor_where_ep_has_one():
    frame, paths = reference()
    ep, k_best = (
        measure(afdm.Link(frame, paths, kind(frame, 6)), [25, 40], 512, 512)
        for kind in (afdm.EPEqualizer, afdm.KBestDetector)
    )
    assert all(ep.block_errors > 15)
    assert k_best.block_errors[0] <= 5
    assert k_best.block_errors[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guard", "profile", "waveform", "antennas"),
    [
        ("cpp", "ETU", None, None),
        ("cp", "EVA", afdm.OFDM(128), None),
        ("zp", "EPA", afdm.OTFS(16, 8), 2),
    ],
)
def test_never_worse_than_ep(guard, profile, waveform, antennas):
    frame, _ = reference(waveform, guard, num_tx_ant=antennas, num_rx_ant=antennas)
    paths = afdm.RayleighPaths.from_profile(profile, frame, 1.0, pulse=None)
    ep, k_best = (
        measure(afdm.Link(frame, paths, kind(frame, 4)), [0, 8, 12, 16, 20, 30], 1024)
        for kind in (afdm.EPEqualizer, afdm.KBestDetector)
    )
    assert all(k_best.block_errors <= ep.block_errors)
    assert all(k_best.ber <= 1.01 * ep.ber)


@pytest.mark.slow
def test_with_a_decoder_neither_is_worse_than_the_mmse():
    frame, paths = reference()
    for k, points in ((768, [12, 15, 18, 21, 30]), (1344, [18, 21, 25, 30, 40])):
        encoder = afdm.LDPC5GEncoder(k, 1536, 6)
        mmse, ep, k_best = (
            measure(
                afdm.Link(frame, paths, x, 6, encoder, afdm.LDPC5GDecoder(encoder)), points, 2048
            )
            for x in (None, afdm.EPEqualizer(frame, 6), afdm.KBestDetector(frame, 6))
        )
        assert all(np.maximum(ep.block_errors, k_best.block_errors) <= mmse.block_errors)


@pytest.mark.parametrize(("bits", "ebno_db"), [(2, 5), (6, 25), (6, 40), (8, 18), (8, 40)])
@pytest.mark.ci
def test_ep_admits_its_errors(bits, ebno_db, rng):
    frame, paths = reference()
    link = afdm.Link(frame, paths, afdm.EPEqualizer(frame, bits))
    b, no = rng.integers(0, 2, (512, 256 * bits)), link.ebnodb2no(ebno_db)
    x_hat, no_eff = link.equalizer(*link.channel(link.transmitter(b), no), no)
    assert 0.7 < np.mean(abs(x_hat - link.mapper(b)) ** 2 / no_eff) < 1.5


def test_no_noise_and_no_signal():
    frame, paths = small()
    detector = afdm.KBestDetector(frame, 4)
    np.testing.assert_array_equal(*afdm.Link(frame, paths, detector)(64, np.inf))
    assert np.isfinite(detector(np.zeros((2, 36)), np.zeros((36, 2)), 0.0)).all()
