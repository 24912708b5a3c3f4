"""Slips that would otherwise give a plausible, wrong curve."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import conv, ldpc, polar
from sionna.phy.fec.interleaving import RandomInterleaver, RowColumnInterleaver
from sionna.phy.mapping import Constellation, qam
from sionna.phy.utils import sim_ber
from support import AWGN, assert_agrees, measure, small, xla

import sionna_afdm as afdm
from sionna_afdm.core.compat import xla_errors

FRAME, PATHS = small()
FAILURE = ValueError, tf.errors.InvalidArgumentError


def spoil(value):
    return lambda x: tf.where(tf.range(36) == 5, tf.cast(value, x.dtype), x)


@pytest.mark.parametrize("graph_mode", [None, "graph", "xla"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_samples(value, graph_mode):
    link = afdm.Link(FRAME, PATHS, rx_front_end=spoil(value))
    if graph_mode == "xla" and not xla_errors.is_available():
        assert np.isnan(xla(lambda: link(4, 10.0))()[1]).all()
        return
    with pytest.raises(FAILURE, match="NaN"):
        sim_ber(link, [10.0], 4, 1, graph_mode=graph_mode, verbose=False)


@pytest.mark.parametrize("graph_mode", [None, "xla"])
def test_non_finite_samples_reach_no_other_decision(graph_mode, backend):
    tiny = afdm.Frame(afdm.OFDM(4), "zp", 32)
    for equalizer in (None, afdm.MLDetector(tiny, 2, hard_out=True)):
        link = afdm.Link(
            tiny, afdm.FixedPaths([1], [3], [0]), equalizer, rx_front_end=spoil(np.nan)
        )
        with pytest.raises(ValueError, match="NaN"):
            measure(link, [10], 4, 4, graph_mode=graph_mode)


@pytest.mark.slow
@pytest.mark.seconds(14)
@pytest.mark.parametrize("case", ["viterbi", "soft output", "harq", "rounds"])
def test_no_decoder_hides_nan_where_xla_cannot_raise(case, monkeypatch):
    monkeypatch.setattr(xla_errors, "is_available", lambda: False)
    if case == "soft output":
        encoder = afdm.LDPC5GEncoder(32, 64)
        parts = {"decoder": afdm.LDPC5GDecoder(encoder, hard_out=False)}
    elif case == "rounds":
        encoder = ldpc.LDPC5GEncoder(32, 64)
        parts = {"decoder": ldpc.LDPC5GDecoder(encoder, num_iter=5), "num_turbo_iter": 2}
        parts["equalizer"] = afdm.EPEqualizer(FRAME, 2, num_iter=1)
    else:
        encoder = conv.ConvEncoder(constraint_length=3)
        parts = {"decoder": conv.ViterbiDecoder(encoder=encoder)}
        parts |= {"rv": [0, 0]} if case == "harq" else {}
    with afdm.use_backend("portable"):
        link = afdm.Link(FRAME, PATHS, encoder=encoder, rx_front_end=spoil(np.nan), **parts)
        assert np.isnan(xla(lambda: link(4, 10.0))()[1]).all()


def test_a_negative_variance_is_refused_under_xla(backend):
    equalize = tf.function(afdm.BandedMMSEEqualizer(FRAME), jit_compile=True)
    with pytest.raises(FAILURE, match="linear variance"):
        equalize(tf.ones([36]), tf.ones([36, 1]), tf.constant(-10.0))[0].numpy()


def profile(name="TDL-A", frame=None, **changes):
    setting = {"speed": 30, "carrier_frequency": 3.5e9, "delay_spread": 3e-7} | changes
    return afdm.RayleighPaths.from_profile(name, frame or WIDE, **setting)


WIDE = afdm.Frame(afdm.OFDM(256), "zp", 64)


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize(
    ("build", "hint"),
    [
        (lambda: profile(carrier_frequency=3.5), "GHz"),
        (lambda: profile(delay_spread=300), "ns"),
        (lambda: profile(speed=500), "km/h"),
        (lambda: profile(speed=3.5e9), "speed of light"),
        (lambda: afdm.RayleighPaths([0, 1, 2], [0.5, 0.3, 0.2], 0), "linear powers"),
        (lambda: afdm.RayleighPaths([0, 1, 2], [1, 0.5, 0.25], 0), "linear powers"),
        (
            lambda: profile(
                "EVA", afdm.Frame(afdm.OFDM(256), "zp", 64, 15), delay_spread=None, speed=0
            ),
            "Hz",
        ),
        (lambda: afdm.Link(WIDE, TDL("A", 3e-7, 3.5, min_speed=30.0)), "GHz"),
        (lambda: afdm.Link(WIDE, TDL("A", 300.0, 3.5e9)), "ns"),
        (lambda: afdm.Link(WIDE, TDL("A", 3e-7, 3.5e9, min_speed=500.0)), "km/h"),
        (lambda: afdm.FixedPaths([1, 1], [0, 2e-6], [0, 0], afdm.RaisedCosine(0, 4)), "seconds"),
        (lambda: afdm.FrequencyOffset(WIDE, 1500), "Hz"),
        (lambda: afdm.RaisedCosine(25, 4), "percent"),
        (lambda: afdm.NoisyCSI(WIDE, -20), "dB"),
    ],
)
def test_wrong_units(build, hint):
    with pytest.raises((ValueError, afdm.SimulationWarning), match=hint):
        build()


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_ordinary_use_gives_no_warning():
    frame = afdm.Frame(afdm.AFDM(256, max_doppler=1), "zp", 64)
    for model in (profile(speed=139), TDL("C", 3e-7, 3.5e9, min_speed=139.0), PATHS):
        assert afdm.Link(frame, model)(2, 10.0)[1].shape == (2, 512)


def test_a_constellations_energy_counts():
    link = afdm.Link(FRAME, AWGN, constellation=Constellation("custom", 2, 3 * qam(2)))
    assert_agrees(measure(link, [2], 1024), [special.erfc(10**0.1) / 2])


def test_neighbouring_seeds_share_no_channel():
    def gains(seed):
        config.seed = seed
        return np.ravel(PATHS.draw(100)[0].numpy().real)

    assert not len(np.intersect1d(gains(1), gains(2)))
    np.testing.assert_array_equal(gains(1), gains(1))


def test_the_runs_seed_reaches_an_interleaver():
    def build():
        encoder = afdm.LDPC5GEncoder(32, 64)
        code = encoder, afdm.LDPC5GDecoder(encoder)
        return afdm.Link(FRAME, PATHS, None, 2, *code, interleaver=RandomInterleaver())

    first, second = (measure(build, [3], 256, 256, graph_mode=None) for _ in range(2))
    assert first.bit_errors == second.bit_errors


def test_an_encoders_last_input_does_not_set_k():
    encoder = conv.ConvEncoder()
    encoder(tf.zeros([1, 7]))
    assert (
        afdm.Link(
            FRAME, PATHS, None, 2, encoder, conv.ViterbiDecoder(encoder=encoder)
        ).num_info_bits
        == 32
    )


@pytest.mark.parametrize(
    "code",
    [
        lambda: (afdm.LDPC5GEncoder(32, 64), afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(32, 64, 4))),
        lambda: (ldpc.LDPC5GEncoder(32, 64, 2), afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(32, 64))),
        lambda: (polar.Polar5GEncoder(32, 64), afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(32, 64))),
        lambda: (conv.ConvEncoder(constraint_length=5), conv.ViterbiDecoder(constraint_length=3)),
    ],
)
def test_a_decoder_of_another_code(code):
    with pytest.raises(ValueError, match="decoder"):
        afdm.Link(FRAME, PATHS, None, 2, *code())


def test_keras_keeps_the_imaginary_part():
    modulator, symbols = afdm.AFDMModulator(FRAME), keras.Input([32])
    models = [
        keras.Model(symbols, modulator(symbols)),
        keras.Sequential([afdm.SionnaLayer(RowColumnInterleaver(8)), modulator]),
    ]
    for model in models:
        assert np.mean(abs(model(tf.fill([2, 32], tf.complex(0.6, 0.8)))) ** 2) == pytest.approx(1)


def test_complex_variables_are_not_offered_to_optimizers():
    points = Constellation("custom", 2, tf.Variable(qam(2)), normalize=True)
    with pytest.warns(afdm.SimulationWarning, match="TrainableConstellation"):
        mapper = afdm.Mapper(constellation=points)
    assert (len(mapper.weights), len(mapper.trainable_weights)) == (1, 0)


def test_the_ber_does_not_rise_with_the_snr(backend):
    frame = afdm.Frame(afdm.AFDM(128, max_doppler=1), "zp", 4)
    paths = afdm.RayleighPaths([0, 2, 3], [-40, 0, 0], 1.0)
    link = afdm.Link(frame, paths, afdm.BandedMMSEEqualizer(frame, use_tail=False))
    ber = measure(link, [40, 80, 200], 128, 128).ber
    assert ber[1:].max() < 2 * ber[0] + 1e-3


def test_a_block_is_saved_with_all_its_settings_or_refused(monkeypatch):
    correlation = np.array([[1, 0.5j], [-0.5j, 1]])
    model = TDL(
        "D", 1e-7, 3e9, 7, 0.3, 1.0, 9.0, 2, 1, rx_corr_mat=tf.constant(correlation, tf.complex64)
    )
    channel = afdm.DoublySelectiveChannel(WIDE.with_antennas(1, 2), model)
    copy, key = type(channel).from_config(channel.get_config()), channel.draw_key()
    np.testing.assert_allclose(
        *(x(tf.ones([1, 320]), key=key)[1] for x in (channel, copy)), atol=1e-5
    )
    interleaver = RowColumnInterleaver(8)
    monkeypatch.delattr(interleaver, "_row_depth")
    with pytest.raises(TypeError, match="row_depth"):
        afdm.SionnaLayer(interleaver).get_config()
