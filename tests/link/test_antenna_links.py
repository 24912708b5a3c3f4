import dense
import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import channel as sionna_channel
from sionna.phy import config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901
from support import assert_agrees, measure, small, xla

import sionna_afdm as afdm
from sionna_afdm.core.randomness import tf_rng

pytestmark = pytest.mark.ci
FLAT = afdm.RayleighPaths([0], max_doppler=0)


def frame_with(tx, rx, guard="zp", waveform=None, length=4, **options):
    waveform = waveform or afdm.AFDM(32, max_doppler=1)
    return afdm.Frame(waveform, guard, length, num_tx_ant=tx, num_rx_ant=rx, **options)


def mrc_ber(snr, branches):
    p = (1 - np.sqrt(snr / (1 + snr))) / 2
    return p**branches * sum(
        special.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches)
    )


@pytest.mark.parametrize("rx", [1, 3])
def test_maximum_ratio_combining(rx):
    frame, expected = frame_with(1, rx), mrc_ber(10 ** np.array([-0.2, 0.2]), rx)
    assert_agrees(measure(afdm.Link(frame, FLAT), [-2, 2], 8192), expected)
    for function in (afdm.theory.mmse_ber, afdm.theory.matched_filter_ber):
        found, spread = function(frame, FLAT, [-2, 2], return_std=True)
        np.testing.assert_array_less(abs(found - expected), 4 * spread)


def test_cp_ofdm_has_the_ber_of_sionnas_chain():
    frame = frame_with(2, 2, "cp", afdm.OFDM(32), 16, subcarrier_spacing=120e3)
    model = tr38901.TDL("A", 3e-8, 3.5e9, num_rx_ant=2, num_tx_ant=2)
    link = afdm.Link(frame, model)
    grid = ofdm.ResourceGrid(1, 32, 120e3, num_streams_per_tx=2, cyclic_prefix_length=16)
    channel = sionna_channel.OFDMChannel(model, grid, add_awgn=True, return_channel=True)
    equalizer = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.array([[1]]), 2))
    source, mapper, place = (
        mapping.BinarySource(),
        mapping.Mapper("qam", 2),
        ofdm.ResourceGridMapper(grid),
    )
    demapper = mapping.Demapper("app", "qam", 2, hard_out=True)

    def sionnas(batch_size, ebno_db):
        b, no = source([batch_size, 1, 2, 64]), link.ebnodb2no(ebno_db)
        y, h = channel(place(mapper(b)), no)
        return b, demapper(*equalizer(y, h, 0.0, no))

    theirs = measure(sionnas, [4, 10], 4096)
    assert_agrees(
        measure(link, [4, 10], 8192), theirs.ber, (theirs.ber_high - theirs.ber_low) / 3.92
    )


def test_output_equals_sionnas_for_polarised_arrays(rng, backend):
    user, station = (tr38901.AntennaArray(1, n, "dual", "cross", "omni", 3.5e9) for n in (1, 2))
    model = tr38901.CDL("B", 3e-7, 3.5e9, user, station, "uplink", min_speed=140.0)
    frame = frame_with(2, 4, length=24, subcarrier_spacing=120e3)
    channel = afdm.DoublySelectiveChannel(frame, model, normalize=False)
    s = dense.gaussian(rng, 3, 2, 56).astype(np.complex64)
    tf_rng()
    state = config.tf_rng.state.numpy()
    r, _ = channel(s)
    config.tf_rng.reset(state)
    responses = model(3, 56 + channel.num_taps - 1, frame.bandwidth)
    h = sionna_channel.cir_to_time_channel(
        frame.bandwidth, *responses, channel.l_min, channel.l_max
    )
    expected = sionna_channel.ApplyTimeChannel(56, channel.num_taps)(s[:, None], h)
    np.testing.assert_allclose(r, expected[:, 0, :, :56], atol=2e-5)


def test_kronecker_correlation():
    rx, tx = np.array([[1, 0.6j], [-0.6j, 1]]), np.array([[1, 0.3], [0.3, 1]])
    model = afdm.RayleighPaths([0], max_doppler=1, rx_corr=rx, tx_corr=tx)
    h = np.reshape(
        afdm.DoublySelectiveChannel(frame_with(2, 2), model).draw_taps(16384)[..., 9, 0], (-1, 4)
    )
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.kron(rx, tx), atol=4 / 16384**0.5)


def test_paths_for_each_pair(rng, backend):
    gains, dopplers = dense.gaussian(rng, 3, 2, 2), rng.uniform(-1, 1, (3, 2, 2))
    delays, s = rng.integers(0, 4, (3, 2, 2)), dense.gaussian(rng, 2, 36)
    model = afdm.FixedPaths(gains, delays, dopplers)
    r, _ = afdm.DoublySelectiveChannel(frame_with(2, 3), model, precision="double")(s)
    for i in range(3):
        pairs = (
            dense.taps(gains[i, a], delays[i, a], dopplers[i, a], 32, range(36)) for a in (0, 1)
        )
        expected = sum(dense.convolution(h) @ x for h, x in zip(pairs, s, strict=True))
        np.testing.assert_allclose(r[i], expected, atol=1e-9)


def test_each_user_of_an_uplink_has_its_own_power_and_channel():
    frame = frame_with(2, 2)
    apart = [afdm.FixedTaps(np.eye(2)[user].reshape(1, 2, 1, 1, 1) * 2**0.5) for user in (0, 1)]
    link = afdm.Link(frame, afdm.Uplink(frame, apart, [0, -6]), per_stream=True)
    wrong = np.not_equal(*xla(lambda: link(2048, 0.0))()).mean(2)
    expected = special.erfc(np.sqrt(2 * 10 ** np.array([0, -0.6]))) / 2
    np.testing.assert_array_less(abs(wrong.mean(0) - expected), 4 * wrong.std(0) / 2048**0.5)


def test_theory_and_receivers_rank_as_they_must():
    frame, paths = frame_with(2, 2), small()[1]
    mmse, mrc, ep = (
        measure(afdm.Link(frame, paths, equalizer), [6], 4096)
        for equalizer in (None, afdm.MRCTDEqualizer(frame, 50), afdm.EPEqualizer(frame))
    )
    assert_agrees(mmse, *afdm.theory.mmse_ber(frame, paths, [6], return_std=True))
    assert mrc.ber == pytest.approx(mmse.ber, rel=0.05)
    assert afdm.theory.matched_filter_ber(frame, paths, 6) < ep.ber < mmse.ber / 2


@pytest.mark.parametrize("equalizer", [afdm.BandedMMSEEqualizer, afdm.MRCTDEqualizer])
def test_no_eff_is_each_streams_error(equalizer):
    frame = frame_with(2, 3)
    link = afdm.Link(frame, afdm.Uplink(frame, [small()[1]] * 2, [3, -3]), equalizer(frame))
    x = link.mapper(tf.random.stateless_uniform([1024, 2, 64], [1, 2]) > 0.5)
    x_hat, no_eff = link.equalizer(*link.channel(link.guard(link.modulator(x)), 0.1), 0.1)
    errors = np.mean(abs(x_hat - x) ** 2, (0, 2))
    np.testing.assert_allclose(errors, np.mean(no_eff, (0, 2)), rtol=0.1)


def test_outage_of_two_branches():
    outage, spread = afdm.theory.outage_probability(
        afdm.Link(frame_with(1, 2), FLAT), 3, return_std=True
    )
    assert abs(outage - special.gammainc(2, 3 / (2 * 10**0.3))) < 4 * spread


def test_refusals():
    with pytest.raises(ValueError, match="num_rx_ant=1"):
        afdm.Link(frame_with(2, 2), tr38901.TDL("A", 3e-7, 3.5e9))
    with pytest.raises(ValueError, match="antenna"):
        afdm.theory.ml_ber_bound(frame_with(2, 2, waveform=afdm.OFDM(2)), FLAT, [5], 1)
    with pytest.raises(ValueError, match="fewer antennas"):
        frame_with(4, 1, pilots=afdm.EmbeddedPilots(3, 1.0))
    with pytest.raises(ValueError, match="antenna"):
        afdm.BandedMMSEEqualizer(frame_with(2, 2))(np.ones((2, 36)), np.ones((36, 3)), 0.1)
