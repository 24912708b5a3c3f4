"""A guard that is shorter than the channel, against whole streams in NumPy and in Sionna."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.channel.tr38901 import TDL

import sionna_afdm as afdm
from sionna_afdm.receiver import overlap

ci, slow = pytest.mark.ci, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
GAINS, DELAYS = np.array([0.8, 0.48j, -0.36]), [0, 3, 9]
PATHS = afdm.FixedPaths(GAINS, DELAYS, [0.2, -0.4, 0.1])


def short(waveform, guard, length, **options):
    return afdm.Frame(waveform, guard, length, allow_overlap=True, **options)


def convolved(s, h):
    """The stream ``s [samples]`` through ``h [samples, taps]``, which covers its last samples."""
    s = np.pad(s, (h.shape[1], 0))
    return sum(h[:, lag] * s[len(s) - len(h) - lag : len(s) - lag] for lag in range(h.shape[1]))


@pytest.mark.parametrize(("n", "guard", "length"), [(16, "cp", 2), (4, "zp", 0)])
def test_the_echoes_of_the_frames_before_are_really_there(n, guard, length):
    frame, seen = short(afdm.OFDM(n), guard, length), {}

    def front_end(s):
        seen["s"] = np.asarray(s)
        return s

    def receiver(r, h, no):
        seen["r"], seen["h"] = np.asarray(r), np.asarray(h)
        return r[..., :n], 1.0

    afdm.Link(frame, PATHS, receiver, tx_front_end=front_end, distortion="ignored")(3, 200.0)
    streams = seen["s"].reshape(3, -1)
    assert streams.shape[1] >= frame.num_samples + 9
    assert np.mean(abs(streams[:, : frame.num_samples]) ** 2) > 0.5
    for s, h, r in zip(streams, seen["h"], seen["r"], strict=True):
        np.testing.assert_allclose(r, convolved(s, h), atol=1e-5)


def test_the_layer_equals_sionnas_on_a_whole_stream(rng):
    frame = short(afdm.OFDM(8), "cp", 1)
    s = rng.normal(size=(2, 5, 9)).astype("complex64")
    r, h = afdm.DoublySelectiveChannel(frame, PATHS, continuous=True)(s)
    h = np.pad(np.reshape(h, (2, 1, 1, 1, 1, 45, 10)), [(0, 0)] * 5 + [(0, 9), (0, 0)])
    expected = channel.ApplyTimeChannel(45, 10)(s.reshape(2, 1, 1, 45), h)
    np.testing.assert_allclose(np.reshape(r, (2, 45)), expected[:, 0, 0, :45], atol=1e-5)


def dense_model(frame, h):
    """The matrices from the samples of this frame and of the one before, to the received ones."""
    samples = frame.num_samples
    columns = np.stack([convolved(s, h) for s in np.eye(2 * samples)], 1)
    sent = np.asarray(frame.samples_of(tf.eye(frame.num_subcarriers, dtype=tf.complex128))).T
    return columns[:, samples:] @ sent, columns[:, :samples] @ sent


@pytest.mark.parametrize(("guard", "length"), [("cpp", 4), ("zp", 3), ("cp", 0)])
def test_the_mmse_is_the_dense_one_with_the_interference_as_noise(guard, length, rng):
    frame = short(afdm.AFDM(32, c1=0.071, c2=0.01), guard, length)
    h = np.asarray(afdm.DoublySelectiveChannel(frame, PATHS).draw_taps(1)[0], complex)
    own, before = (x[frame.prefix_length :] for x in dense_model(frame, h))
    weights = 1 / (0.01 + np.sum(abs(before) ** 2, 1))
    r = rng.normal(size=frame.num_samples) + 0j
    covariance = np.linalg.inv(own.conj().T * weights @ own + np.eye(32))
    errors = covariance.diagonal().real
    expected = covariance @ own.conj().T @ (weights * r[frame.prefix_length :]) / (1 - errors)
    x_hat, no_eff = afdm.BandedMMSEEqualizer(frame, sinr="exact")(r, h, 0.01)
    np.testing.assert_allclose(x_hat, expected, atol=2e-3)
    np.testing.assert_allclose(no_eff, errors / (1 - errors), rtol=1e-3)


@pytest.mark.parametrize(
    ("n", "build"),
    [
        (32, afdm.BandedMMSEEqualizer),
        pytest.param(32, afdm.MRCTDEqualizer, marks=ci),
        pytest.param(64, lambda x: afdm.BandedMMSEEqualizer(x, solver="iterative"), marks=ci),
    ],
)
@pytest.mark.parametrize("guard", ["zp", pytest.param("cpp", marks=slow)])
def test_compact_taps_give_what_their_tensor_gives(n, build, guard, backend, rng):
    frame = short(afdm.AFDM(n, max_doppler=1), guard, 3)
    h = afdm.DoublySelectiveChannel(frame, PATHS).draw(2)
    r, equalizer = rng.normal(size=(2, frame.num_samples)), build(frame)
    with overlap.timed(2):
        compact, dense = (equalizer(r, x, 0.1) for x in (h, h.dense.numpy()))
    np.testing.assert_allclose(compact[0], dense[0], atol=0.02)
    np.testing.assert_allclose(compact[1], dense[1], rtol=0.02)


def errors_and_claims(link, count, ebno_db):
    """The measured error power of a link's symbols, and the one that its receiver states."""
    seen = {}
    demapper = afdm.Demapper("app", "qam", 2)

    def spy(x_hat, no_eff):
        seen["x_hat"], seen["no_eff"] = np.asarray(x_hat), np.asarray(no_eff)
        return demapper(x_hat, no_eff)

    bits, _ = link.replace(stages={"demapper": spy})(count, ebno_db, soft=True)
    errors = abs(seen["x_hat"] - np.reshape(afdm.Mapper("qam", 2)(bits), seen["x_hat"].shape)) ** 2
    return errors, seen["no_eff"]


def tdl_c(frame):
    return afdm.RayleighPaths.from_profile("TDL-C", frame, 0.2, delay_spread=3e-7)


RATE = {"bandwidth": 3.84e6}
CHIRPS, SLOT = afdm.AFDM(128, max_doppler=0.2), afdm.BlockWaveform(afdm.OFDM(64), 4)
PILOTS = {"pilots": afdm.EmbeddedPilots(22, 0.2)}
LINKS = {
    "ZP": (short(CHIRPS, "zp", 2, **RATE), {}),
    "odd chirps": (short(afdm.AFDM(127, c1=0.0131, c2=0.0), "cpp", 2, **RATE), {}),
    "no guard": (short(CHIRPS, "cp", 0, **RATE), {}),
    "one tap": (short(SLOT, "cp", 4, num_blocks=4, **RATE), {"equalizer": afdm.OneTapEqualizer}),
    "ZP, one tap": (short(afdm.OFDM(128), "zp", 3, **RATE), {"equalizer": afdm.OneTapEqualizer}),
    "ZP-OTFS": (short(afdm.OTFS(32, 4), "zp", 3, num_blocks=4, **RATE), {}),
    "antennas": (short(CHIRPS, "cpp", 3, num_tx_ant=2, num_rx_ant=3, **RATE), {}),
    "MRC": (short(CHIRPS, "zp", 2, **RATE), {"equalizer": afdm.MRCTDEqualizer}),
    "pilots": (short(afdm.AFDM(256, max_doppler=0.2), "cpp", 3, **PILOTS), {"csi": "estimated"}),
    "ZP pilots": (short(afdm.AFDM(256, max_doppler=0.2), "zp", 0, **PILOTS), {"csi": "estimated"}),
    "block pilots": (
        short(SLOT, "cp", 2, num_blocks=4, pilots=afdm.BlockPilots(22, 0.2, [0, 3]), **RATE),
        {"csi": "estimated"},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow if i > 3 else ci]) for i, x in enumerate(LINKS)]
)
def test_no_eff_is_honest_and_less_noise_does_no_harm(name):
    frame, options = LINKS[name]
    options = {key: x(frame) if callable(x) else x for key, x in options.items()}
    link, rates = afdm.Link(frame, tdl_c(frame), **options), []
    for ebno_db in (10.0, 30.0, 60.0):
        config.seed = 1
        errors, claims = errors_and_claims(link, 256, ebno_db)
        # The estimator takes the interference for white noise, although it lies in a few samples.
        least, most = (-3, 2) if frame.pilots else (-1, 1)
        assert least < 10 * np.log10(np.mean(errors / claims)) < most, ebno_db
        rates.append(np.mean(np.log1p(errors)))
    assert rates[0] > rates[1] > rates[2] / 1.02


@ci
@pytest.mark.parametrize("precision", ["single", pytest.param("double", marks=slow)])
def test_without_noise_only_the_overlap_is_left(precision):
    link = afdm.Link(
        short(afdm.AFDM(64, max_doppler=1), "cpp", 2), PATHS, None, 6, precision=precision
    )
    losses = []
    for ebno_db in (70.0, np.inf):
        config.seed = 1
        bits, llr = link(64, ebno_db, soft=True)
        losses.append(np.mean(np.logaddexp(0, (1 - 2 * bits) * llr)))
    assert losses[1] == pytest.approx(losses[0], rel=0.02)


@ci
@pytest.mark.parametrize("guard", ["cpp", "zp"])
def test_a_delay_that_all_paths_share_needs_no_guard(guard):
    waveform = afdm.AFDM(33, c1=0.071, c2=0.0)
    late = afdm.FixedPaths([0.8, 0.6j], [11, 13], [0.3, -0.2])
    mmse = afdm.BandedMMSEEqualizer(short(waveform, guard, 2))
    for equalizer in (mmse, lambda r, h, no: mmse(r, h, no)):
        errors, claims = errors_and_claims(afdm.Link(mmse.frame, late, equalizer), 16, 50.0)
        assert errors.mean() < 2 * claims.mean() < 1e-3


@ci
def test_ofdm_has_the_ber_of_sionnas_chain_on_a_stream():
    model, count, no = TDL("C", 1e-6, 3.5e9, num_sinusoids=3), 1500, 0.01
    frame = short(afdm.OFDM(64), "cp", 4, bandwidth=1.92e6)
    layer = afdm.DoublySelectiveChannel(frame, model)
    demodulate = ofdm.OFDMDemodulator(64, -6, 4)

    def divided(y, h):
        """By the response, with the phase slope that the demodulator has removed."""
        lags = np.arange(h.shape[-1]) - 6
        return y / (np.asarray(h) @ np.exp(-2j * np.pi * np.outer(lags, np.arange(-32, 32)) / 64))

    def sionnas_receiver(r, h, no):
        return np.fft.ifftshift(divided(demodulate(r)[:, 0], h[:, 0]), -1), 1.0

    link = afdm.Link(frame, layer, sionnas_receiver)
    ebno_db = 10 * np.log10(link.ebnodb2no(0.0) / no)
    ours = np.not_equal(*link(count, ebno_db)).mean(1)

    bits = mapping.BinarySource()([count, 1, 1, 2, 128])
    s = ofdm.OFDMModulator(4)(mapping.Mapper("qam", 2)(bits))
    window = {"l_min": layer.l_min, "l_max": layer.l_max, "return_channel": True}
    r, h = channel.TimeChannel(model, 1.92e6, 136, **window)(s, no)
    x_hat = divided(ofdm.OFDMDemodulator(64, -6, 4)(r)[:, 0, 0, 1], h[:, 0, 0, 0, 0, 0])
    decided = mapping.Demapper("maxlog", "qam", 2, hard_out=True)(x_hat, 1.0)
    theirs = np.not_equal(decided, bits[:, 0, 0, 1]).mean(1)
    tolerance = 4 * np.hypot(ours.std(), theirs.std()) / count**0.5
    assert abs(ours.mean() - theirs.mean()) < tolerance < theirs.mean() / 5
    synchronised = link.replace(equalizer=afdm.OneTapEqualizer(frame))
    assert np.not_equal(*synchronised(count, ebno_db)).mean() < theirs.mean() - tolerance


def test_what_needs_a_guard_refuses_an_overlap():
    frame = short(afdm.AFDM(6, max_doppler=1), "zp", 2)
    with pytest.raises(ValueError, match="give allow_overlap=True"):
        afdm.Link(frame.replace(allow_overlap=False), PATHS)
    for analyse in (afdm.theory.mmse_ber, afdm.theory.matched_filter_ber, afdm.theory.ml_ber_bound):
        with pytest.raises(ValueError, match="does not apply here"):
            analyse(frame, PATHS, 10.0)
    with pytest.raises(ValueError, match="a prefix cannot tell"):
        afdm.Link(short(afdm.OFDM(8), "cp", 2), PATHS)


@slow
@pytest.mark.parametrize("guard", ["zp", "cp"])
def test_the_gradient_agrees_with_a_finite_difference(guard):
    gain, frame = tf.Variable(0.8, dtype=tf.float64), short(afdm.OFDM(16), guard, 2)

    def tilted(s):
        return s * tf.cast(gain ** np.linspace(0, 1, 18), s.dtype)

    link = afdm.Link(frame, PATHS, rx_front_end=tilted, precision="double")

    def loss():
        config.seed = 1
        bits, llr = link(8, 8.0, soft=True)
        return tf.reduce_mean(tf.math.softplus((1 - 2 * bits) * llr))

    with tf.GradientTape() as tape:
        here = loss()
    found = tape.gradient(here, gain)
    gain.assign_add(1e-6)
    assert float(found) == pytest.approx(float(loss() - here) / 1e-6, rel=1e-3)
