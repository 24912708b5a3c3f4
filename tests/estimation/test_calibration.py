"""The default estimators state their true error, and refinement does not raise that error."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import small, xla

import sionna_afdm as afdm

ESNO_DB, FRAMES = np.array([0, 10, 20, 30, 50]), 96
PILOTS = afdm.EmbeddedPilots(3, 1.0)


def with_true_delays():
    pulse = afdm.RaisedCosine(0.25, 4)
    paths = afdm.RayleighPaths([0, 0.6, 2.3], max_doppler=1.0, pulse=pulse)
    pilots = afdm.EmbeddedPilots.for_channel(paths)
    return afdm.Frame(afdm.AFDM(192, max_doppler=1), "cpp", paths.max_delay, pilots=pilots), paths


def slow(waveform, pilots, **options):
    frame = afdm.Frame(waveform, "cp", 3, pilots=pilots, **options)
    return frame, afdm.RayleighPaths([0, 1, 3], max_doppler=pilots.max_doppler)


SETUPS = {
    "AFDM": lambda: small("zp", afdm.AFDM(64, max_doppler=1), pilots=PILOTS),
    "OFDM": lambda: small("cp", afdm.OFDM(64), pilots=PILOTS),
    "OTFS": lambda: small("cp", afdm.OTFS(16, 8), pilots=PILOTS),
    "true delays": with_true_delays,
    "more streams than antennas": lambda: small(
        "zp", afdm.AFDM(96, max_doppler=1), pilots=PILOTS, num_tx_ant=2
    ),
    "sparse": lambda: slow(afdm.AFDM(64, max_doppler=0.05), afdm.SparsePilots(3, 0.05)),
    "slot": lambda: slow(
        afdm.BlockWaveform(afdm.OFDM(16), 6), afdm.BlockPilots(3, 0.3, [1, 4]), num_blocks=6
    ),
    "superimposed": lambda: small(
        "zp", afdm.AFDM(128, max_doppler=1), pilots=afdm.SuperimposedPilots(3, 1.0)
    ),
}
IN_CI = ("OFDM", 6), ("more streams than antennas", 2)


def receive(frame, paths, bits, esno_db, count):
    link, no = afdm.Link(frame, paths, None, bits), np.repeat(10 ** (-esno_db / 10), count)
    s = link.transmitter(config.np_rng.integers(0, 2, (len(no), link.num_info_bits)))
    return *link.channel(s, no), tf.constant(no, tf.float32)


def errors(frame, estimator, r, h, no):
    """The measured and the stated error of the taps, ``[levels, frames]``."""
    h_hat, err_var = estimator(r, no)
    error = np.sum(abs(h_hat - h) ** 2, (-3, -1) if frame.tx_shape else -1)
    parts = error, err_var.numpy()
    return [x[..., frame.rows(1)].reshape(len(ESNO_DB), FRAMES, -1).mean(2) for x in parts]


def assert_not_above(first, second):
    """The mean of ``first`` is not above that of ``second``, by three standard errors."""
    excess = first - second
    np.testing.assert_array_less(excess.mean(1), 3 * excess.std(1) / FRAMES**0.5)


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        pytest.param(
            name, bits, marks=pytest.mark.ci if (name, bits) in IN_CI else pytest.mark.slow
        )
        for name in SETUPS
        for bits in ((2,) if name == "superimposed" else (2, 6))
    ],
)
def test_the_stated_error_is_within_1_db_and_refinement_does_no_harm(name, bits):
    frame, paths = SETUPS[name]()
    received = receive(frame, paths, bits, ESNO_DB, FRAMES)
    estimators = afdm.ChannelEstimator(frame, 0), afdm.ChannelEstimator(frame, None, bits)
    alone, refined = (errors(frame, x, *received) for x in estimators)
    for measured, stated in (alone, refined):
        assert_not_above(measured, 10**0.1 * stated)
        assert_not_above(stated, 10**0.1 * measured)
    assert_not_above(refined[0], alone[0])
    if frame.num_streams == 1:
        assert refined[0][-1].mean() < alone[0][-1].mean() / 2


@pytest.mark.parametrize("name", ["AFDM", "OFDM"])
def test_default_embedded_pilots_have_no_high_floor(name):
    """Without a Doppler margin, the error stays at -19 dB for AFDM, and at -16 dB for OFDM."""
    frame, paths = SETUPS[name]()
    received = receive(frame, paths, 2, ESNO_DB, FRAMES)
    assert errors(frame, afdm.ChannelEstimator(frame), *received)[0][-1].mean() < 1e-3


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: small(pilots=PILOTS), "doppler_margin=1"),
        (lambda: small("cp", afdm.OFDM(32), pilots=PILOTS), "a larger frame"),
        (lambda: small(pilots=afdm.SuperimposedPilots(3, 1.0)), "csi='refined'"),
        (
            lambda: slow(
                afdm.BlockWaveform(afdm.OFDM(8), 6), afdm.BlockPilots(3, 1.0, [0]), num_blocks=6
            ),
            "within 1 segments",
        ),
    ],
)
def test_pilots_with_a_high_floor_are_refused_unless_the_floor_is_asked_for(build, words):
    frame, paths = build()
    with pytest.raises(ValueError, match=words):
        afdm.Link(frame, paths, csi="estimated")
    afdm.ChannelEstimator(frame, num_refinements=0)


def test_a_waveform_whose_weights_change_is_refused():
    def layout(waveform, num_tx_ant):
        return np.eye(1, 32, 4), np.arange(9, 32)

    waveform = afdm.AFDM(32, max_doppler=0, trainable=True)
    frame = afdm.Frame(waveform, "zp", 1, pilots=afdm.Pilots.from_function(layout, 1, 0.0))
    estimator = afdm.ChannelEstimator(frame)
    estimator(np.ones(33), 0.1)
    waveform.weights[0].assign(0.02)
    with pytest.raises(ValueError, match="only once"):
        estimator(np.ones(33), 0.1)


@pytest.mark.slow
@pytest.mark.seconds(30)
def test_xla_settles_on_the_same_taps_and_has_nearly_the_same_gradient():
    frame, paths = small("zp", afdm.AFDM(64, max_doppler=1), pilots=PILOTS, num_rx_ant=2)
    r, _, no = receive(frame, paths, 4, np.array([15, 25]), 20)
    estimator = afdm.ChannelEstimator(frame, None, 4)

    def with_gradient(r):
        with tf.GradientTape() as tape:
            tape.watch(r)
            h_hat, _ = estimator(r, no)
            loss = tf.reduce_sum(tf.math.real(h_hat))
        return h_hat, tape.gradient(loss, r)

    (h_hat, gradient), (compiled, truncated) = with_gradient(r), xla(with_gradient)(r)
    np.testing.assert_allclose(compiled, h_hat, atol=2e-3)
    assert np.linalg.norm(truncated - gradient) < 0.2 * np.linalg.norm(gradient)


@pytest.mark.parametrize(
    ("waveform", "max_delay", "csi", "words"),
    [
        (afdm.OTFS(16, 4), 3, "estimated", "too few Doppler bins"),
        (afdm.AFDM(64, max_doppler=1), 7, "refined", "no room for the zeros"),
    ],
)
def test_pilots_that_serve_only_qpsk_refuse_denser_symbols(waveform, max_delay, csi, words):
    frame = afdm.Frame(waveform, "zp", 8, pilots=afdm.EmbeddedPilots(max_delay, 1.0))
    link = afdm.Link(frame, afdm.RayleighPaths([0, 3], max_doppler=1.0), csi=csi)
    with pytest.raises(ValueError, match=words):
        link.replace(num_bits_per_symbol=6)
