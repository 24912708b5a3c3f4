"""The slot is no weaker a baseline than it has to be."""

import numpy as np
import pytest
import tensorflow as tf
from dask.distributed import Client
from dense import gaussian
from scipy import linalg, special
from sionna.phy import config, mapping, ofdm
from sionna.phy.channel.tr38901 import TDL
from support import assert_agrees, measure

import sionna_afdm as afdm
from sionna_afdm.link.path import GivenDraws
from sionna_afdm.link.slot.interpolation import LMMSEInterpolator, Statistics

pytestmark = pytest.mark.ci
FRAME = afdm.Frame(afdm.AFDM(128, max_doppler=0), "zp", 32)
GRID = {"fft_size": 16, "cyclic_prefix_length": 4, "pilot_symbols": [1, 6]}


@pytest.mark.parametrize("csi", ["estimated", "perfect"])
def test_a_pure_delay_changes_nothing(csi):
    def llrs(*arguments):
        slot = afdm.OFDMSlot(FRAME, afdm.FixedPaths([0.8, 0.6j], *arguments), 4, **GRID, csi=csi)
        rng = np.random.default_rng(1)
        bits, noise = rng.integers(0, 2, (4, slot.capacity)), gaussian(rng, 4, 160)
        given = GivenDraws(noise=tf.constant(noise))
        return slot.signal_path.send(
            tf.constant(bits, tf.float32), slot.ebnodb2no(20.0), True, given
        )

    prompt = llrs([1, 4], [0, 0])
    np.testing.assert_allclose(llrs([20, 23], [0, 0]), prompt, rtol=1e-3, atol=1e-2)
    pulsed = llrs([0, 3], [0, 0], afdm.RaisedCosine(0.25, 12))
    assert np.mean((pulsed > 0) != (prompt > 0)) < 0.02


def test_with_true_taps_it_has_the_ber_of_rayleigh_fading():
    slot = afdm.OFDMSlot(FRAME, afdm.RayleighPaths([9, 12], max_doppler=0), **GRID, csi="perfect")
    snr = 10 * (16 / 20) * (6 / 8)
    assert_agrees(
        measure(slot, [10], 2048, 1024, graph_mode=None), (1 - np.sqrt(snr / (1 + snr))) / 2
    )


@pytest.mark.parametrize(
    ("paths", "options"),
    [
        (afdm.FixedPaths([0.8, 0.6], [0, 1], [0.4, -0.4]), {}),
        (afdm.RayleighPaths([0, 2], max_doppler=0.8), {"interpolation": "lmmse"}),
        (afdm.RayleighPaths([0, 2, 6], [0, 0, -6], 1.0), {"csi": "perfect"}),
    ],
)
def test_without_noise_the_llrs_are_still_honest(paths, options):
    """If they are, scaling them adds little to the information that they carry."""
    bits, llr = afdm.OFDMSlot(FRAME, paths, 6, **GRID, **options)(64, 60.0, soft=True)
    lost = [np.mean(np.logaddexp(0, (1 - 2 * bits) * llr * x)) for x in np.geomspace(1, 1e-4, 30)]
    assert 1e-3 < lost[0] < 1.5 * min(lost)


@pytest.mark.parametrize("interpolation", ["lin", "lmmse"])
def test_its_estimates_follow_linear_front_ends_as_they_do_the_channel(interpolation):
    def errors(paths, **ends):
        slot = afdm.OFDMSlot(FRAME, paths, 4, **GRID, interpolation=interpolation, **ends)
        bits, llr = slot(64, 25.0, soft=True)
        return np.mean(np.logaddexp(0, (1 - 2 * bits) * llr))

    offsets = {
        "tx_front_end": afdm.TimingOffset(1),
        "rx_front_end": afdm.FrequencyOffset(FRAME, -0.2),
    }
    behind = errors(afdm.FixedPaths([0.8, 0.5], [0, 2], [0, 0]), **offsets)
    assert behind < 1.5 * errors(afdm.FixedPaths([0.8, 0.5], [1, 3], [0.2, 0.2])) + 2e-3


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("interpolation", ["lin", "lmmse"])
def test_its_precision_need_not_be_sionnas_default(interpolation):
    paths = afdm.FixedPaths([0.8, 0.5], [0, 1], [0.01, 0])
    for default, own in [("single", "double"), ("double", "single"), ("double", "double")]:
        config.precision = default
        slot = afdm.OFDMSlot(FRAME, paths, **GRID, interpolation=interpolation, precision=own)
        bits, llr = slot(4, 30.0, soft=True)
        assert llr.dtype == {"single": "float32", "double": "float64"}[own]
        np.testing.assert_array_equal(llr > 0, bits > 0)


def test_its_parts_work_alone(rng):
    slot = afdm.OFDMSlot(FRAME, afdm.FixedPaths([0.8, 0.6j], [4, 5], [0, 0]), **GRID)
    bits = rng.integers(0, 2, (4, slot.num_info_bits))
    r, _ = slot.channel(slot.transmitter(bits), 1e-4)
    # The call ends with the slot, so the last symbol lacks the sample that arrives after it.
    np.testing.assert_array_equal(slot.receiver(r, None, 1e-4)[:, :-32], bits[:, :-32])


def test_it_runs_without_noise_on_a_flat_channel():
    slot = afdm.OFDMSlot(FRAME, afdm.RayleighPaths([0], max_doppler=0), 4, **GRID)
    for ebno_db in (60.0, 70.0, 200.0):
        bits, llr = slot(64, ebno_db, soft=True)
        assert np.mean((llr > 0) != (bits > 0)) < 1e-3


def test_its_prefix_covers_users_with_different_pulses():
    frame = FRAME.with_antennas(2, 2)
    plain = afdm.RayleighPaths([0, 1], max_doppler=0)
    pulsed = afdm.RayleighPaths([0, 1], max_doppler=0, pulse=afdm.RaisedCosine(0.25, 6))
    slot = afdm.OFDMSlot(frame, afdm.Uplink(frame, [plain, pulsed]), **GRID)
    np.testing.assert_array_equal(*slot(16, 60.0))


def test_its_default_interpolation_is_as_good_as_sionnas_lmmse():
    paths, no = afdm.RayleighPaths([0, 3], [0, -3], 0.1, jakes_spectrum=True), 0.05
    slot = afdm.OFDMSlot(FRAME, paths, **GRID)
    grid, lags = slot.resource_grid, np.arange(16)
    in_time = linalg.toeplitz(special.j0(2 * np.pi * 0.1 * 20 / 128 * np.arange(8)))
    in_frequency = linalg.toeplitz(np.exp(-2j * np.pi * np.outer(lags, [0, 3]) / 16) @ paths.powers)
    matrices = (
        tf.constant(x + 1e-4 * np.eye(len(x)), tf.complex64) for x in (in_time, in_frequency)
    )
    theirs = ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order="t-f")
    by_delay = np.bincount([0, 3], paths.powers, 16)
    ours = LMMSEInterpolator(grid, [Statistics(in_time, by_delay)])
    rng, (powers, axes) = np.random.default_rng(1), np.linalg.eigh(in_time)
    taps = axes * np.sqrt(abs(powers)) @ gaussian(rng, 500, 8, 16) * np.sqrt(by_delay)
    gains = np.fft.fft(taps).reshape(500, 1, 1, 1, 1, 8, 16)
    measured = (gains + no**0.5 * gaussian(rng, *gains.shape))[..., [1, 6], :]
    inputs = tf.constant(measured.reshape(500, 1, 1, 1, 1, 32), tf.complex64)
    results = [x(inputs, tf.fill(inputs.shape, no)) for x in (ours, theirs)]
    own, other = (np.mean(abs(x[0] - gains) ** 2) for x in results)
    assert own < other
    assert own == pytest.approx(np.mean(results[0][1]), rel=0.1)


@pytest.mark.slow
def test_it_is_a_link_that_compiles_and_trains_by_default():
    points = afdm.TrainableConstellation(mapping.qam(2))
    paths = afdm.RayleighPaths([0, 6], max_doppler=0.1)
    slot = afdm.OFDMSlot(FRAME, paths, **GRID, constellation=points)
    before = np.array(points())
    slot.compile("sgd")
    slot.fit(ebno_db=10, steps_per_epoch=1, batch_size=4, verbose=0)
    assert isinstance(slot, afdm.Link)
    assert slot.jit_compile
    assert not np.array_equal(points(), before)


def test_it_follows_a_setter_of_its_model():
    model, frame = TDL("A", 1e-8, 3e9), afdm.Frame(afdm.OFDM(128), "zp", 32)
    channel = afdm.DoublySelectiveChannel(frame, model, l_max=20)
    slot = afdm.OFDMSlot(frame, channel, **GRID)
    model.delay_spread = 5e-7
    results = []
    for each in (slot, afdm.OFDMSlot(frame, channel, **GRID)):
        config.seed = 1
        results.append(each(2, 30.0, soft=True)[1])
    np.testing.assert_array_equal(*results)


def test_on_a_cluster_it_has_the_counts_of_one_process():
    slot = afdm.OFDMSlot(FRAME, afdm.RayleighPaths([0, 1], max_doppler=0), **GRID)
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**local, host="127.0.0.1", protocol="tcp") as client:
        there = measure(slot, [5], 8, 4, graph_mode=None, client=client)
    assert there.bit_errors == measure(slot, [5], 8, 4, graph_mode=None).bit_errors > 0
