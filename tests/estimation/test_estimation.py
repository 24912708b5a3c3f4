import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import Constellation
from support import measure, reference, small, transmit

import sionna_afdm as afdm
from sionna_afdm.receiver.estimation.data_model import DataModel
from sionna_afdm.receiver.estimation.fit import Rows

PILOTS = afdm.EmbeddedPilots(10, 1.0)
WIDE = afdm.AFDM(256, max_doppler=1, doppler_margin=1)
TIGHT = WIDE.replace(doppler_margin=0)


def estimate(frame, paths, no, refinements=0, count=256, scale=1.0):
    """The taps' error power at each sample, and the predicted one."""
    shape = (count, *frame.tx_shape, 2 * frame.num_data_symbols)
    x = afdm.Mapper("qam", 2)(config.np_rng.integers(0, 2, shape))
    s = transmit(frame, afdm.PilotInserter(frame)(x))
    r, h = afdm.DoublySelectiveChannel(frame, paths)(s, no)
    h_hat, err_var = afdm.ChannelEstimator(frame, refinements, 2)(r * scale, no * scale**2)
    start = 0 if frame.guard == "zp" else frame.guard_length
    rows = slice(start, start + frame.num_subcarriers)
    error = np.sum(abs(h_hat / scale - h) ** 2, (-3, -1) if frame.tx_shape else -1)
    return error[..., rows], err_var.numpy()[..., rows] / scale**2


@pytest.mark.parametrize(("waveform", "zeros"), [(TIGHT, 32), (WIDE, 54), (None, 54)])
def test_default_layout(waveform, zeros):
    frame, _ = reference(waveform, pilots=PILOTS)
    x = afdm.PilotInserter(frame)(np.ones(255 - 2 * zeros)).numpy().real
    expected = [0] * zeros + [np.sqrt(2 * zeros + 1)] + [0] * zeros + [1] * (255 - 2 * zeros)
    np.testing.assert_allclose(x, expected, rtol=1e-6)
    np.testing.assert_array_equal(afdm.DataExtractor(frame)(x), 1)
    assert frame.energy == pytest.approx(256)


def test_data_model_against_dense(rng):
    basis, s, r = rng.normal(size=(12, 2)), dense.gaussian(rng, 2, 12), dense.gaussian(rng, 3, 9)

    def gram_and_phi(s):
        echoes = [np.eye(12, k=-lag) @ sent for lag in range(3) for sent in s]
        phi = np.transpose([echo * u for echo in echoes for u in basis.T])[3:]
        return phi.conj().T @ phi, phi

    expected, phi = gram_and_phi(s)
    expected += 0.5 * sum(gram_and_phi([0 * unit, unit])[0] for unit in np.eye(12))
    frame = afdm.Frame(afdm.OFDM(9), "cp", 3, num_tx_ant=2)
    gram, matched = DataModel(frame, basis, Rows(frame, 3), 3).normal_equations(
        *map(tf.constant, (r[None], s[None], np.array([[0, 0.5]])))
    )
    np.testing.assert_allclose(
        gram[0].numpy().view(complex), expected[np.tril_indices(12)], atol=1e-9
    )
    np.testing.assert_allclose(matched, r @ phi.conj(), atol=1e-9)


def test_sparse_bayes_against_dense(rng, backend):
    phi, y, powers = dense.gaussian(rng, 30, 21), dense.gaussian(rng, 30), rng.uniform(0.1, 2, 3)
    gram, matched = phi.conj().T @ phi, phi.conj().T @ y
    operands = gram[np.tril_indices(21)].view(float), matched, powers
    found = afdm.kernels.sparse_bayes(*(tf.constant(x[None]) for x in operands), 2)
    for solve in range(2):
        covariance = np.linalg.inv(gram + np.diag(1 / powers.repeat(7)))
        c, variances = covariance @ matched, covariance.diagonal().real.reshape(3, 7)
        if not solve:
            powers = np.sum(abs(c.reshape(3, 7)) ** 2, 1) / (7 - variances.sum(1) / powers)
    errors = np.einsum("gdge->de", covariance.real.reshape(3, 7, 3, 7)).ravel()
    for ours, expected in zip(found, (c, errors, powers), strict=True):
        np.testing.assert_allclose(ours[0], expected, atol=1e-9)


@pytest.mark.parametrize("no", [3.0, 1.0, 0.3])
@pytest.mark.ci
def test_refinement_does_no_harm_in_strong_noise(no):
    frame, paths = reference(WIDE, pilots=PILOTS)
    alone, refined = estimate(frame, paths, no), estimate(frame, paths, no, 2)
    assert refined[0].mean() < alone[0].mean()
    assert 0.6 < refined[0].mean() / refined[1].mean() < 1.5


@pytest.mark.parametrize(
    "waveform",
    [afdm.AFDM(128, max_doppler=1, doppler_margin=1), afdm.OFDM(128), afdm.OTFS(32, 4)],
    ids=lambda waveform: type(waveform).__name__,
)
@pytest.mark.ci
def test_antennas(waveform):
    antennas = {"num_tx_ant": 2, "num_rx_ant": 3}
    frame, paths = small("cpp", waveform, pilots=afdm.EmbeddedPilots(3, 1), **antennas)
    alone, refined = (estimate(frame, paths, 0.01, count, 64) for count in (0, 2))
    assert refined[0].mean() < min(alone[0].mean(), 0.01)
    assert 0.7 < alone[0].mean() / alone[1].mean() < 2


@pytest.mark.ci
def test_fractional_delays():
    frame, _ = reference(afdm.AFDM(256, max_doppler=1), pilots=afdm.EmbeddedPilots(18, 0.2))
    paths = afdm.RandomPaths(4, 5.5, 0.2, pulse=afdm.RaisedCosine(0.25, 6))
    for refinements, most in ((0, 5e-3), (2, 2e-3)):
        error, predicted = estimate(frame, paths, 0.01, refinements, 64)
        assert error.mean() < min(most, 1.5 * predicted.mean())


@pytest.mark.parametrize("guard", ["zp", pytest.param("cpp", marks=pytest.mark.slow)])
@pytest.mark.ci
def test_error_falls_with_the_noise_and_is_predicted(guard):
    frame, paths = reference(WIDE, guard, pilots=PILOTS)
    for no in (0.1, 0.01):
        alone, refined = estimate(frame, paths, no), estimate(frame, paths, no, 2)
        assert refined[0].mean() < 0.7 * alone[0].mean() < 0.7 * 0.4 * no
        for error, predicted in (alone, refined):
            assert 0.7 < error.mean() / predicted.mean() < 1.5


def test_both_paths_agree_and_path_loss_changes_nothing(backend):
    frame, paths = small(
        "zp", afdm.AFDM(63, max_doppler=1, doppler_margin=1), pilots=afdm.EmbeddedPilots(3, 1)
    )
    config.seed = 4
    with afdm.use_backend("auto"):
        expected = estimate(frame, paths, 0.05, count=4)
    config.seed = 4
    np.testing.assert_allclose(estimate(frame, paths, 0.05, count=4, scale=1e-6), expected, 0.02)


@pytest.mark.ci
def test_no_noise_and_no_signal_stay_finite():
    frame, paths = reference(WIDE, pilots=PILOTS)
    assert estimate(frame, paths, 0.0, 2)[0].mean() < 1e-4
    for no in (0.0, 0.1):
        h_hat, err_var = afdm.ChannelEstimator(frame, 2, 2)(np.zeros((256, 320)), no)
        np.testing.assert_array_equal(h_hat, 0)
        assert np.isfinite(err_var).all()


@pytest.mark.parametrize("waveform", [afdm.OFDM(64), afdm.OTFS(16, 8)])
def test_other_waveforms(waveform):
    frame, paths = small("cp", waveform, pilots=afdm.EmbeddedPilots(3, 1))
    alone, predicted = estimate(frame, paths, 1e-3, count=64)
    assert alone.mean() < min(2 * predicted.mean(), 0.1)


@pytest.mark.parametrize(
    "receiver",
    [
        afdm.MRCTDEqualizer,
        afdm.DenseMMSEEqualizer,
        afdm.EPEqualizer,
        afdm.ZFEqualizer,
        lambda f: afdm.KBestDetector(f, 2),
        lambda f: afdm.MessagePassingDetector(f, 2),
        lambda f: afdm.MLDetector(f, 2),
    ],
)
def test_every_receiver_takes_estimates(receiver):
    frame = afdm.Frame(afdm.AFDM(9, max_doppler=0), "zp", 1, pilots=afdm.EmbeddedPilots(1, 0))
    paths = afdm.FixedPaths([1, 0.5j], [0, 1], [0, 0])
    b, b_hat = afdm.Link(frame, paths, receiver(frame), csi="estimated")(20, 30.0)
    np.testing.assert_array_equal(b, b_hat)


def test_a_chosen_chirp_rate_with_a_floor_runs_with_a_warning():
    with pytest.warns(afdm.SeparabilityWarning, match="doppler_margin=1"):
        afdm.ChannelEstimator(reference(TIGHT, pilots=PILOTS)[0])


@pytest.mark.slow
def test_cost_of_estimation_on_the_reference_channel():
    frame, paths = reference(WIDE, pilots=PILOTS)
    perfect, estimated, refined = (
        measure(afdm.Link(frame, paths, csi=csi), [15, 18], 4096, 512).ebno_at(1e-3).ebno_db
        for csi in ("perfect", "estimated", "refined")
    )
    assert perfect < estimated < perfect + 2
    assert refined < perfect + 1


@pytest.mark.ci
@pytest.mark.parametrize(
    "points", [("pam", 2), ("custom", 3, np.exp(2j * np.pi * np.arange(8) / 8))], ids=lambda x: x[0]
)
def test_refinement_detects_the_points_that_are_sent(points, rng):
    (frame, paths), points = reference(WIDE, pilots=PILOTS), Constellation(*points)
    link = afdm.Link(frame, paths, constellation=points, csi="refined")
    r, h = link.channel(link.transmitter(rng.integers(0, 2, (64, link.num_info_bits))), 1e-3)
    alone, refined = (
        np.mean(np.abs(estimator(r, 1e-3)[0] - h)[:, :266] ** 2)
        for estimator in (afdm.ChannelEstimator(frame), link.estimator)
    )
    assert refined < alone / 2
