import dense
import keras
import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation, qam
from support import measure, reference, small, transmit

import sionna_afdm as afdm

PSK = np.exp(2j * np.pi * np.arange(8) / 8)


@pytest.mark.parametrize(("guard", "bits"), [("zp", 4), ("cpp", 4), ("zp", 3)])
def test_iterations_against_dense_numpy(backend, rng, guard, bits):
    frame, paths = small(guard)
    points, no = PSK if bits == 3 else qam(4, precision="double"), 0.03
    own = Constellation("custom", 3, PSK, precision="double") if bits == 3 else None
    options = {"damping": 0, "constellation": own, "precision": "double"}
    s = transmit(frame, rng.choice(points, 32), "double")
    r, h = afdm.DoublySelectiveChannel(frame, paths, precision="double")(s, no)
    a = dense.daft(32, frame.waveform.c1, frame.waveform.c2)
    matrix, rows = dense.model(h.numpy(), 32, guard, frame.waveform.c1)
    effective, mean, variance = matrix @ a.conj().T, np.zeros(32), 1.0
    estimates = []
    for num_iter in (1, 2, 3):
        covariance = np.linalg.inv(effective.conj().T @ effective / no + np.eye(32) / variance)
        posterior = covariance @ (effective.conj().T @ r.numpy()[rows] / no + mean / variance)
        spread = np.trace(covariance).real / 32
        no_eff = 1 / (1 / spread - 1 / variance)
        x = no_eff * (posterior / spread - mean / variance)
        actual = afdm.EPEqualizer(frame, bits, num_iter, **options)(r, h, no)
        nearest = points[abs(x[:, None] - points).argmin(1)]
        misfit = np.linalg.norm(r.numpy()[rows] - effective @ nearest) ** 2
        estimates.append((misfit, [x, np.full(32, no_eff)]))
        astray = misfit > estimates[0][0] + no * np.sqrt(35 if guard == "zp" else 32)
        np.testing.assert_allclose(actual, estimates[0 if astray else -1][1], atol=1e-8)
        weights = np.exp(-(abs(x[:, None] - points) ** 2) / no_eff)
        weights /= weights.sum(1, keepdims=True)
        soft = weights @ points
        spread = np.mean(weights @ abs(points) ** 2 - abs(soft) ** 2)
        variance = 1 / max(1 / spread - 1 / no_eff, 1)
        mean = soft + variance / no_eff * (soft - x)
        variance = max(variance, no_eff / 100)


@pytest.mark.ci
def test_it_follows_the_points_that_it_trains_with_the_link(tmp_path):
    (frame, paths), points = small(), afdm.TrainableConstellation(PSK)
    link = afdm.Link(frame, paths, afdm.EPEqualizer(frame, num_iter=2, constellation=points))
    link.compile(keras.optimizers.Adam(0.05), run_eagerly=True)
    link.fit(ebno_db=8, steps_per_epoch=2, verbose=0)
    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    assert loaded.equalizer.constellation is loaded.constellation
    np.testing.assert_allclose(loaded.constellation.points, points.points, atol=1e-6)
    assert np.abs(points.points - PSK).max() > 0.02


def test_slips_with_a_constellation():
    frame, paths = small()
    loaded = afdm.EPEqualizer.from_config(afdm.EPEqualizer(frame, 4).get_config())
    assert loaded.replace(num_bits_per_symbol=6).constellation.num_bits_per_symbol == 6
    with pytest.raises(ValueError, match="normalize=True"):
        afdm.EPEqualizer(frame, constellation=Constellation("custom", 3, 2 * PSK))
    with pytest.raises(ValueError, match="Give only the constellation"):
        afdm.EPEqualizer(frame, 4, constellation=Constellation("custom", 3, PSK))
    for receiver in (afdm.EPEqualizer(frame), afdm.KBestDetector(frame, 2)):
        with pytest.raises(ValueError, match="move the two apart"):
            afdm.Link(frame, paths, receiver, constellation=afdm.TrainableConstellation(qam(2)))


@pytest.mark.ci
def test_gain_of_3_5_db_over_the_letters_mmse():
    frame, paths = reference()
    letter = afdm.Link(frame, paths, afdm.BandedMMSEEqualizer(frame, use_tail=False))
    before = measure(letter, [14, 15], 32768).ebno_at(1e-3)
    after = measure(afdm.Link(frame, paths, afdm.EPEqualizer(frame)), [10, 11], 32768).ebno_at(1e-3)
    assert before.ebno_db - after.ebno_db > 3.5


@pytest.mark.parametrize("bits", [2, *(pytest.param(m, marks=pytest.mark.slow) for m in (1, 4, 6))])
@pytest.mark.parametrize(("waveform", "guard"), [(None, "zp"), (afdm.OFDM(256), "cp")])
@pytest.mark.ci
def test_never_worse_than_the_mmse(waveform, guard, bits):
    """Both see the same frames. Where there is nothing to gain, they differ by a few errors."""
    frame, paths = reference(waveform, guard)
    links = (afdm.Link(frame, paths, one, bits) for one in (None, afdm.EPEqualizer(frame, bits)))
    mmse, ep = (
        measure(link, [0, 10, 20, 30, 40], 512, 512, graph_mode=None).bit_errors for link in links
    )
    assert np.all(ep <= mmse + 2 * np.sqrt(mmse))
    assert ep[1:].sum() < mmse[1:].sum()


def test_certain_priors_reach_the_matched_filter_bound(rng):
    frame, paths = small()
    bits = rng.integers(0, 2, (50, 64))
    s = transmit(frame, afdm.Mapper("qam", 2)(bits))
    r, h = afdm.DoublySelectiveChannel(frame, paths)(s, 0.5)
    _, no_eff = afdm.EPEqualizer(frame)(r, h, 0.5, prior=40.0 * (2 * bits - 1))
    energy = np.sum(abs(afdm.matrices.channel_matrix(frame, h, True)) ** 2, (1, 2)) / 32
    np.testing.assert_allclose(no_eff[:, 0], 0.5 / energy, rtol=0.05)


@pytest.mark.slow
def test_coded_bler_falls_with_ep_and_again_with_the_decoder():
    frame, paths = reference()
    encoder = LDPC5GEncoder(384, 512)
    parts = {"encoder": encoder, "decoder": LDPC5GDecoder(encoder, num_iter=10)}
    links = [afdm.Link(frame, paths, **parts)] + [
        afdm.Link(frame, paths, afdm.EPEqualizer(frame), num_turbo_iter=rounds, **parts)
        for rounds in (1, 3)
    ]
    mmse, ep, turbo = (measure(link, [7], 2048, 512).block_errors[0] for link in links)
    assert mmse - 3 * (mmse - ep) ** 0.5 > ep
    assert ep - 3 * (ep - turbo) ** 0.5 > turbo


@pytest.mark.parametrize("waveform", [afdm.AFDM(64, max_doppler=1), afdm.OFDM(64)])
@pytest.mark.ci
def test_the_first_iteration_knows_the_pilots_as_the_mmse_does(waveform, rng):
    frame, paths = small("zp", waveform, pilots=afdm.EmbeddedPilots(3, 1))
    r, h = afdm.DoublySelectiveChannel(frame, paths)(dense.gaussian(rng, 8, 68), 1e-3)
    first, mmse = afdm.EPEqualizer(frame, 6, 1), afdm.BandedMMSEEqualizer(frame)
    for found, expected in zip(first(r, h, 1e-3), mmse(r, h, 1e-3), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
