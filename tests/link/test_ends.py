"""A transmitter and a receiver that are built without a link."""

import inspect

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, mapping
from sionna.phy.fec import conv
from support import Window, small, xla

import sionna_afdm as afdm

FRAME, PATHS = small()
PILOTED = small(
    "cpp", afdm.AFDM(64, max_doppler=1, doppler_margin=1), pilots=afdm.EmbeddedPilots(3, 1.0)
)[0]
ENCODER = afdm.LDPC5GEncoder(60, 140)
CODE = {"encoder": ENCODER, "decoder": afdm.LDPC5GDecoder(ENCODER)}
#: A frame, and the keywords of both ends, of the transmitter and of the receiver.
CASES = {
    "plain": (FRAME, {"num_bits_per_symbol": 4}, {}, {}),
    "coded": (FRAME, CODE, {}, {"equalizer": afdm.EPEqualizer(FRAME, 2, 2), "num_turbo_iter": 2}),
    "estimated": (PILOTED, {"code": afdm.TransportBlock(10, 25)}, {}, {"csi": "refined"}),
    "streams": (FRAME.with_antennas(2, 3), CODE | {"per_stream": True}, {}, {}),
    "front ends": (FRAME, {}, {"tx_front_end": afdm.Clipper(3)}, {"rx_front_end": afdm.ADC(6)}),
    "index": (FRAME, {"modulation": afdm.IndexModulation(4, 2, 2)}, {}, {}),
}


@pytest.mark.filterwarnings("ignore::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.ci] * (x != "plain")) for x in CASES]
)
def test_the_ends_are_those_of_the_link(name, rng):
    frame, shared, sending, receiving = CASES[name]
    link = afdm.Link(frame, PATHS, **shared, **sending, **receiving)
    bits = rng.integers(0, 2, link(4, 0.0)[0].shape).astype(np.float32)

    def run(transmitter, receiver, wrap=lambda function: function):
        config.seed = 3
        r, h = link.channel(transmitter(bits), 0.02)
        return wrap(receiver)(r, h, tf.constant(0.02))

    ends = afdm.Transmitter(frame, **shared, **sending), afdm.Receiver(frame, **shared, **receiving)
    loaded = [type(end).from_config(end.get_config()) for end in ends]
    replaced = link.transmitter.replace(), link.receiver.replace()
    expected = run(link.transmitter, link.receiver)
    assert np.mean(expected != bits) < 0.2
    for found in (run(*ends), run(*ends, xla), run(*loaded), run(*replaced)):
        np.testing.assert_array_equal(found, expected)


def test_a_receiver_on_samples_that_numpy_made(rng):
    bits, h = rng.integers(0, 2, (5, 128)), np.tile([0.9, 0, 0.3j], (36, 1))
    n, waveform = np.arange(32), FRAME.waveform
    turns = waveform.c1 * n[:, None] ** 2 + waveform.c2 * n**2 + np.outer(n, n) / 32
    x = mapping.qam(4)[bits.reshape(5, 32, 4) @ [8, 4, 2, 1]]
    s = np.pad(x @ np.exp(2j * np.pi * turns).T / 32**0.5, [(0, 0), (0, 4)])
    np.testing.assert_allclose(afdm.Transmitter(FRAME, num_bits_per_symbol=4)(bits), s, atol=1e-4)
    r = 0.9 * s + 0.3j * np.roll(s, 2, 1)
    np.testing.assert_array_equal(afdm.Receiver(FRAME, num_bits_per_symbol=4)(r, h, 1e-3), bits)


def test_signs_are_not_taken_for_bits():
    with pytest.raises(ValueError, match="zeros and ones"):
        afdm.Transmitter(FRAME)(-np.ones(64))


def test_each_end_needs_only_its_half_of_the_code(rng):
    bits = rng.integers(0, 2, (3, 60))
    s = afdm.Transmitter(FRAME, encoder=ENCODER)(bits)
    found = afdm.Receiver(FRAME, decoder=CODE["decoder"])(s, np.ones((36, 1)), 0.1)
    np.testing.assert_array_equal(found, bits)
    for half in ({"encoder": ENCODER}, {"decoder": conv.ViterbiDecoder()}):
        with pytest.raises(ValueError, match="give both an encoder and its decoder"):
            afdm.Receiver(FRAME, **half)


def test_a_receiver_allows_for_the_transmitter_that_it_is_told_of(rng):
    options = {"rx_front_end": afdm.ADC(4)}
    link = afdm.Link(FRAME, PATHS, tx_front_end=afdm.Clipper(0), **options)
    r, h = link.channel(link.transmitter(rng.integers(0, 2, (4, 64))), 1e-3)
    told = afdm.Receiver(
        FRAME, transmitter=afdm.Transmitter(FRAME, tx_front_end=afdm.Clipper(0)), **options
    )
    llr = link.receiver(r, h, 1e-3, soft=True)
    np.testing.assert_array_equal(told(r, h, 1e-3, soft=True), llr)
    assert not np.allclose(told.replace(transmitter=None)(r, h, 1e-3, soft=True), llr, 0.1)
    with pytest.raises(ValueError, match="distortion='ignored'"):
        told.replace(distortion="ignored")


def test_an_end_saves_the_weights_of_its_encoder(tmp_path):
    @keras.saving.register_keras_serializable("tests")
    class Shifted(keras.layers.Layer):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.shift = self.add_weight((), "zeros")

        def call(self, bits):
            return tf.abs(bits - self.shift)

    sender = afdm.Transmitter(FRAME, encoder=Shifted(), num_info_bits=64, tx_front_end=Window(36))
    model = keras.Sequential([keras.Input([64]), sender])
    model.set_weights([x + 1 for x in model.get_weights()])
    model.save(tmp_path / "sender.keras")
    loaded, bits = keras.models.load_model(tmp_path / "sender.keras"), np.eye(2, 64)
    np.testing.assert_allclose(loaded(bits), 2 * afdm.Transmitter(FRAME)(1 - bits), atol=1e-5)


def test_each_keyword_of_a_link_belongs_to_an_end_or_to_the_link_alone():
    link, sending, receiving = (
        set(inspect.signature(x).parameters) for x in (afdm.Link, afdm.Transmitter, afdm.Receiver)
    )
    assert link - sending - receiving == {"model", "rv", "harq_interval"}
    assert (sending | receiving) - link == {"continuous", "num_devices", "transmitter"}
    for kind, name in (afdm.Transmitter, "csi"), (afdm.Receiver, "tx_front_end"):
        with pytest.raises(TypeError, match=f"{kind.__name__} has no keyword '{name}'"):
            kind(FRAME, **{name: None})
