"""Sparse pilots, and the estimator's conjugate gradients against its dense equations."""

import dense
import numpy as np
import pytest
import tensorflow as tf
from support import measure, wide, xla

import sionna_afdm as afdm
from sionna_afdm.receiver.estimation import equations
from sionna_afdm.receiver.estimation.dense_fit import DenseFit

SPARSE = afdm.SparsePilots(92, 0.054)


def errors_db(frame, model, no, estimator, count=24):
    """The error of the taps, the one that the estimator states, and the taps' change in a frame."""
    link = afdm.Link(frame, model)
    bits = np.random.default_rng(0).integers(0, 2, [count, link.num_info_bits]).astype("f4")
    r, h = link.channel(link.transmitter(bits), no, key=tf.constant([1, 2, 3], tf.int64))
    (h_hat, err_var), rows = estimator(r, no), slice(frame.prefix_length, frame.num_active)
    error = np.sum(abs(h_hat - h) ** 2, -1)[..., rows].mean() * frame.num_streams
    change = np.var(h[..., rows, :], -2).sum(-1).mean() * frame.num_streams
    return 10 * np.log10([error, np.mean(err_var[..., rows]), change])


@pytest.mark.parametrize(
    ("n", "shift", "tx", "reserved"), [(64, 3, 1, 11), (64, 8, 1, 8), (63, 1, 2, 17)]
)
def test_a_static_channel_keeps_sparse_pilots_and_data_apart(n, shift, tx, reserved, rng):
    waveform = afdm.AFDM(n, c1=shift / (2 * n))
    frame = afdm.Frame(waveform, "cpp", 5, pilots=afdm.SparsePilots(5, 0.01), num_tx_ant=tx)
    assert n - frame.num_data_symbols == reserved
    a, echoes = dense.daft(n, waveform.c1, waveform.c2), []
    for lag in range(6):
        h = np.tile(np.eye(6)[lag], (n + 5, 1))
        effective = a @ dense.model(h, n, "cpp", waveform.c1)[0] @ a.conj().T
        echoes += list(frame.pilot_symbols @ effective.T)
        data_reach = abs(effective[:, frame.data_indices]).sum(1)
        assert np.abs(echoes) @ data_reach == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(
        np.conj(echoes) @ np.transpose(echoes), reserved * np.eye(6 * tx), atol=1e-9
    )


def test_sparse_pilots_are_refused_where_they_do_not_suit():
    for c1 in (0.02, 16 / 128):
        with pytest.raises(ValueError, match="a bin of its own"):
            afdm.Frame(afdm.AFDM(64, c1=c1), "zp", 5, pilots=afdm.SparsePilots(5, 0.01))
    frame = afdm.Frame(afdm.OFDM(64), "cp", 5, pilots=afdm.SparsePilots(5, 0.5))
    with pytest.raises(ValueError, match="Use EmbeddedPilots"):
        afdm.ChannelEstimator(frame)


@pytest.mark.parametrize(
    ("waveform", "guard", "pilots", "refinements"),
    [
        (None, "zp", SPARSE, 0),
        (None, "cpp", afdm.EmbeddedPilots(92, 0.054), 0),
        (afdm.OFDM(1024), "cp", SPARSE, 0),
        (afdm.OTFS(256, 4), "zp", SPARSE, 2),
    ],
)
@pytest.mark.slow
def test_it_is_as_good_as_the_dense_equations(waveform, guard, pilots, refinements, monkeypatch):
    frame, paths = wide(waveform, guard, pilots=pilots)
    iterative = afdm.ChannelEstimator(frame, refinements, 2)
    monkeypatch.setattr(DenseFit, "suits", lambda *_: True)
    exact = afdm.ChannelEstimator(frame, refinements, 2)
    assert (iterative.is_iterative, exact.is_iterative) == (True, False)
    for no in (0.1, 1e-3):
        (error, stated, _), theirs = (errors_db(frame, paths, no, x) for x in (iterative, exact))
        assert error < theirs[0] + 1
        assert abs(stated - error) < abs(theirs[1] - theirs[0]) + 1


@pytest.mark.ci
def test_the_floor_is_the_change_within_a_frame(backend):
    frame, paths = wide(guard="cpp", pilots=SPARSE, num_tx_ant=2, num_rx_ant=1)
    error, stated, change = errors_db(frame, paths, 1e-5, xla(afdm.ChannelEstimator(frame)), 96)
    assert change == pytest.approx(10 * np.log10(2 * (np.pi * 0.054) ** 2 / 6), abs=0.7)
    assert change < error < change + 2
    assert stated == pytest.approx(error, abs=1)


@pytest.mark.slow
def test_a_link_at_100_mhz_nears_the_true_taps():
    pilots = afdm.SparsePilots(331, 0.054)
    frame = afdm.Frame(afdm.AFDM(4096, max_doppler=0.054), "zp", 336, 30e3, pilots=pilots)
    paths = afdm.RayleighPaths.from_profile("TDL-C", frame, 0.054, delay_spread=3e-7)
    perfect = measure(afdm.Link(frame, paths), [8, 9.5], 128, 64).ber
    estimated, refined = (
        measure(afdm.Link(frame, paths, csi=csi), [9.5], 128, 64).ber[0]
        for csi in ("estimated", "refined")
    )
    assert refined < estimated
    assert perfect[1] < estimated < perfect[0]


@pytest.mark.ci
@pytest.mark.parametrize("refinements", [0, 1])
def test_its_gradient_is_that_of_the_solved_equations(refinements, monkeypatch, rng):
    monkeypatch.setattr(DenseFit, "suits", lambda *_: False)
    monkeypatch.setattr(equations, "_MOST_EXCESS", 1e-20)
    pilots, double = afdm.SparsePilots(7, 0.02), {"precision": "double"}
    frame = afdm.Frame(afdm.AFDM(256, max_doppler=0), "zp", 7, pilots=pilots)
    estimator = afdm.ChannelEstimator(frame, refinements, 2, **double)
    link = afdm.Link(frame, afdm.RayleighPaths(range(8), max_doppler=0.02), **double)
    r, _ = link.channel(link.transmitter(rng.integers(0, 2, (2, link.num_info_bits))), 0.1)
    weights, direction = dense.gaussian(rng, 2, 263, 8), dense.gaussian(rng, 2, 263) * 1e-6

    def loss(r):
        h_hat, err_var = estimator(r, 0.1)
        return tf.reduce_sum(tf.math.real(h_hat * weights)) + tf.reduce_sum(err_var)

    with tf.GradientTape() as tape:
        tape.watch(r)
        value = loss(r)
    slope = np.vdot(tape.gradient(value, r), direction).real
    # The gradient's own solve stops at a residual of 1e-3.
    assert slope == pytest.approx(float(loss(r + direction) - loss(r - direction)) / 2, rel=3e-3)
