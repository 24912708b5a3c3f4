"""A receiver behind front ends, against Bussgang's closed forms."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import erfc
from sionna.phy import config
from support import AWGN, measure

import sionna_afdm as afdm

FRAME = afdm.Frame(afdm.AFDM(128, max_doppler=1), "cpp", 16)
PATHS = afdm.RayleighPaths([0, 1, 3], max_doppler=1)
TURNS = np.exp(0.02j * np.arange(FRAME.num_samples))


def coded(**options):
    encoder = afdm.LDPC5GEncoder(256, 512, 4)
    return afdm.Link(FRAME, PATHS, None, 4, encoder, afdm.LDPC5GDecoder(encoder), **options)


@pytest.mark.parametrize("end", ["tx_front_end", "rx_front_end"])
def test_the_llrs_behind_a_clipper_have_bussgangs_snr(end):
    gain = 1 - np.exp(-1) + np.sqrt(np.pi) / 2 * erfc(1)
    snr = gain**2 / (1 - np.exp(-1) - gain**2)
    link = afdm.Link(FRAME, AWGN, **{end: [afdm.Clipper(0), lambda x: 2j * x]})
    bits, llr = link(256, 60.0, soft=True)
    signed = np.ravel((2 * bits - 1) * llr)
    # Calibrated LLRs of QPSK have the mean 2 snr, and twice that as their variance.
    assert signed.mean() == pytest.approx(2 * snr, rel=0.12)
    assert signed.var() / signed.mean() == pytest.approx(2, rel=0.6)


@pytest.mark.ci
@pytest.mark.parametrize(
    "ends", [{"rx_front_end": afdm.ADC(4)}, {"tx_front_end": afdm.RappAmplifier(0)}]
)
def test_less_noise_does_no_harm_unless_the_distortion_is_ignored(ends):
    ignored = measure(coded(**ends, distortion="ignored"), [45], 256, 256, graph_mode=None)
    known = measure(coded(**ends), [20, 45], 256, 256, graph_mode=None)
    assert known.bler[1] <= known.bler[0] < 0.05 < 0.2 < ignored.bler[0]


def seeded_llrs(link, ebno_db=20.0):
    config.seed = 1
    return link(16, ebno_db, soft=True)[1].numpy()


def power_law(exponent):
    return lambda x: x * tf.cast((tf.abs(x) + 1e-9) ** (exponent - 1), x.dtype)


@pytest.mark.parametrize(
    ("antennas", "sending", "receiving"),
    [
        (None, power_law(0.5), power_law(2)),
        pytest.param(2, lambda x: x * TURNS, lambda x: x / TURNS, marks=pytest.mark.ci),
    ],
)
def test_front_ends_that_undo_each_other_leave_only_the_noise(antennas, sending, receiving):
    frame = FRAME.with_antennas(1, antennas) if antennas else FRAME
    model = afdm.FixedPaths([[[1]], [[1j]]], [0], [0]) if antennas else AWGN
    link = afdm.Link(frame, model, None, 6, tx_front_end=sending, rx_front_end=receiving)
    bits, llr = link(64, 30.0, soft=True)
    assert np.all((llr > 0) == (bits > 0))
    qpsk = link.replace(num_bits_per_symbol=2)
    bits, llr = qpsk(64, 30.0, soft=True)
    signed = np.ravel((2 * bits - 1) * llr)
    assert signed.var() / signed.mean() == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("wrap", [lambda x: lambda r: x(r), lambda x: keras.Sequential([x])])
def test_a_front_end_knows_the_guard_and_the_users_however_it_is_wrapped(wrap):
    frame = afdm.Frame(afdm.AFDM(16, max_doppler=0), "zp", 48, num_tx_ant=2, num_rx_ant=2)
    users = afdm.Uplink(frame, [afdm.RayleighPaths([0], max_doppler=0)] * 2)
    ends = {"tx_front_end": afdm.PhaseNoise(frame, 300), "rx_front_end": afdm.ADC(3)}
    wrapped = afdm.Link(frame, users, **{name: wrap(part) for name, part in ends.items()})
    expected = seeded_llrs(afdm.Link(frame, users, **ends))
    np.testing.assert_allclose(seeded_llrs(wrapped), expected, 1e-4, 1e-4)


PILOTED = afdm.Frame(
    afdm.AFDM(64, max_doppler=1, doppler_margin=1), "zp", 4, pilots=afdm.EmbeddedPilots(2, 1.0)
)


def echo(s):
    return 0.8 * s + 0.6j * tf.roll(s, 1, -1)


@pytest.mark.ci
@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("sending", [afdm.TimingOffset(1), echo])
def test_an_estimator_is_left_the_linear_front_ends(sending):
    ends = {"tx_front_end": sending, "rx_front_end": afdm.FrequencyOffset(PILOTED, 0.9)}
    link = afdm.Link(PILOTED, AWGN, csi="estimated", **ends)
    bits, llr = tf.function(link)(16, 30.0, soft=True)
    assert np.min((2 * bits - 1) * llr) > 10
    link = link.replace(distortion="ignored")
    encoder = afdm.LDPC5GEncoder(30, 60)
    link = link.replace(encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder))
    np.testing.assert_array_equal(*link(16, 30.0))


@pytest.mark.ci
@pytest.mark.parametrize(
    ("part", "name", "beyond"),
    [
        (afdm.FrequencyOffset(PILOTED, 0.5), "offset", 2.5),
        (afdm.TimingOffset(2), "delay", 3),
        (afdm.TimingOffset(1), "delay", -1),
        (afdm.TimingOffset(1), "delay", 0.5),
    ],
)
def test_an_offset_beyond_the_pilots_bounds_is_refused(part, name, beyond):
    link = afdm.Link(PILOTED, AWGN, csi="estimated", rx_front_end=part)
    too_far = part.replace(**{name: beyond})
    with pytest.raises(ValueError, match="beyond the pilots' bounds"):
        link.replace(rx_front_end=too_far)
    link.replace(rx_front_end=too_far, distortion="ignored")


@pytest.mark.ci
def test_an_estimate_includes_the_transmitters_common_phase_error():
    def turn(s):
        return s * tf.exp(tf.complex(0.0, config.tf_rng.uniform([tf.shape(s)[0], 1], 0, 6.3)))

    link = afdm.Link(PILOTED, AWGN, csi="estimated")
    sizes = [abs(seeded_llrs(x)).mean() for x in (link, link.replace(tx_front_end=turn))]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.1)


@pytest.mark.ci
@pytest.mark.parametrize("guard", ["zp", "cpp"])
def test_a_strong_users_amplifier_leaves_a_weak_users_llrs_alone(guard):
    frame = afdm.Frame(afdm.AFDM(64, max_doppler=0), guard, 4, num_tx_ant=2, num_rx_ant=2)
    users = [afdm.FixedPaths([[[1]], [[x]]], [1], [0]) for x in (1, 1j)]
    sizes = []
    for strong_db in (0, 20):
        uplink, amplifier = afdm.Uplink(frame, users, [strong_db, 0]), afdm.RappAmplifier(3)
        link = afdm.Link(frame, uplink, per_stream=True, tx_front_end=amplifier)
        sizes.append(np.mean(abs(link(32, 30.0, soft=True)[1][:, 1])))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


@pytest.mark.ci
def test_phase_noise_that_spoils_a_prefix_counts_as_noise():
    link = coded(tx_front_end=afdm.PhaseNoise(FRAME, 30))
    result = measure(link, [25, 60], 512, 256, graph_mode=None)
    assert result.block_errors[1] <= result.block_errors[0] + 5


@pytest.mark.ci
def test_ep_beats_the_mmse_behind_an_amplifier():
    frame = FRAME.with_antennas(2, 2)
    link = afdm.Link(frame, PATHS, None, 6, tx_front_end=afdm.RappAmplifier(6))
    mmse, ep = (
        measure(link.replace(equalizer=x), [35], 128, 128, graph_mode=None).ber
        for x in (None, afdm.EPEqualizer(frame, 6))
    )
    assert 0 < ep < mmse


@pytest.mark.ci
def test_an_estimator_sees_the_same_behind_a_gain_or_a_function():
    offset, adc = afdm.FrequencyOffset(PILOTED, 0.4), afdm.ADC(8)
    link = afdm.Link(PILOTED, AWGN, csi="estimated", rx_front_end=[offset, adc])
    wrapped = link.replace(rx_front_end=lambda r: adc(offset(r)) / 8)
    np.testing.assert_allclose(seeded_llrs(wrapped), seeded_llrs(link), 1e-2, 1e-2)
