import json

import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import Block, config, mapping
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import conv, crc, interleaving, ldpc, polar, scrambling, turbo
from support import FIRST_ESTIMATOR, TESTS, output_of, reference, small, start_python, transmit

import sionna_afdm as afdm


def clone(layer):
    data = json.loads(json.dumps(keras.saving.serialize_keras_object(layer)))
    return keras.saving.deserialize_keras_object(data)


def seeded(function, *inputs):
    config.seed = 9
    return [np.asarray(y) for y in tf.nest.flatten(function(*inputs))]


def functional_link(rng):
    frame, paths = small("cpp", afdm.AFDM(32, max_doppler=1, trainable=True))
    points = afdm.TrainableConstellation(dense.gaussian(rng, 4))
    bits, no = keras.Input([32]), keras.Input([])
    coded = afdm.SionnaLayer(ldpc.LDPC5GEncoder(32, 64))(bits)
    s = transmit(frame, afdm.SionnaLayer(mapping.Mapper(constellation=points))(coded))
    r, h = afdm.DoublySelectiveChannel(frame, paths)(s, no)
    llr = afdm.Demapper("app", constellation=points)(*afdm.BandedMMSEEqualizer(frame)(r, h, no))
    return keras.Model([bits, no], llr)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_sequential_transmitter(rng, precision):
    frame, bits = small()[0], rng.integers(0, 2, (3, 64)).astype("float32")
    mapper = mapping.Mapper("qam", 2, precision=precision)
    expected = transmit(frame, mapper(bits), precision)
    for first in ([], [afdm.SionnaLayer(mapper)], [afdm.Mapper("qam", 2, precision=precision)]):
        rest = [
            layer(frame, precision=precision) for layer in (afdm.AFDMModulator, afdm.ZeroPadder)
        ]
        model = keras.Sequential(first + rest)
        np.testing.assert_array_equal(model(bits if first else mapper(bits)), expected)


def test_summary_counts_shared_weights_once(rng, capsys):
    model = functional_link(rng)
    model.summary()
    assert "(None, 36, 4)" in capsys.readouterr().out
    assert model.count_params() == 2 + 8


def test_sionna_layer_tracks_the_variables_of_a_block():
    class Gain(Block):
        def __init__(self):
            super().__init__()
            self.gain = tf.Variable(2.0)

        def build(self, shape):
            self.bias = tf.Variable(tf.zeros(shape[-1]))

        def call(self, x):
            return self.gain * x + self.bias

    layer = afdm.SionnaLayer(Gain())
    layer(tf.ones([1, 3]))
    with tf.GradientTape() as tape:
        y = layer(tf.ones([1, 3]))
    keras.optimizers.SGD(1.0).apply(tape.gradient(y, layer.weights), layer.trainable_weights)
    np.testing.assert_allclose(layer.block(tf.ones([1, 3])), -2)
    with pytest.raises(TypeError, match="Gain cannot be saved"):
        layer.get_config()
    assert afdm.SionnaLayer(mapping.BinarySource())([2, 5]).shape == (2, 5)


def sionna_blocks():
    low_density, polarised = ldpc.LDPC5GEncoder(40, 96, 2), polar.Polar5GEncoder(24, 70)
    recursive = conv.ConvEncoder(rate=1 / 3, constraint_length=5, rsc=True, terminate=True)
    parallel = turbo.TurboEncoder(constraint_length=4, rate=1 / 2, interleaver_type="random")
    frozen, _ = polar.utils.generate_5g_ranking(8, 32)
    permute, check = interleaving.RandomInterleaver(), crc.CRCEncoder("CRC6")
    scrambler = scrambling.Scrambler(keep_batch_constant=True)
    soft = {"hard_out": False, "num_iter": 2}
    return [
        (low_density, 40),
        (ldpc.LDPC5GDecoder(low_density, "minsum", cn_schedule="layered", **soft), 96),
        (polarised, 24),
        (polar.Polar5GDecoder(polarised, "BP", num_iter=2), 70),
        (polar.PolarEncoder(frozen, 32), 8),
        (polar.PolarSCDecoder(frozen, 32), 32),
        (polar.PolarBPDecoder(frozen, 32, **soft), 32),
        (recursive, 12),
        (conv.ViterbiDecoder(encoder=recursive), 48),
        (conv.BCJRDecoder(recursive, hard_out=False, algorithm="maxlog"), 48),
        (parallel, 12),
        (turbo.TurboDecoder(parallel, algorithm="maxlog", **soft), 24),
        (check, 12),
        (crc.CRCDecoder(check), 18),
        (permute, 12),
        (interleaving.Deinterleaver(permute), 12),
        (interleaving.RowColumnInterleaver(3, inverse=True), 12),
        (interleaving.Turbo3GPPInterleaver(), 40),
        (scrambler, 12),
        (scrambling.Descrambler(scrambler, binary=False), 12),
        (mapping.Mapper("qam", 4), 12),
    ]


@pytest.mark.ci
def test_sionnas_blocks_survive_their_config(rng):
    for block, size in sionna_blocks():
        soft = type(block).__name__.endswith("Decoder") and not isinstance(block, crc.CRCDecoder)
        x = 3 * rng.normal(size=(6, size)) if soft else rng.integers(0, 2, (6, size))
        layer, x = afdm.SionnaLayer(block), tf.constant(x, tf.float32)
        np.testing.assert_equal(seeded(clone(layer), x), seeded(layer, x), type(block).__name__)
    demapper = afdm.SionnaLayer(mapping.Demapper("maxlog", "qam", 4))
    y = dense.gaussian(rng, 9)
    np.testing.assert_equal(seeded(clone(demapper), y, 0.5), seeded(demapper, y, 0.5))


def as_first_released(frame):
    return afdm.ChannelEstimator(frame, 2, 2, **FIRST_ESTIMATOR)


def links():
    frame, paths = small()
    rician = afdm.RayleighPaths([0, 2], [0, -3], 0.4, k_factor_db=3, doppler_offset=1)
    encoder = ldpc.LDPC5GEncoder(40, 100)
    pilots, _ = small("cpp", afdm.OTFS(16, 4), pilots=afdm.EmbeddedPilots(3, 1.0))
    tiny = afdm.Frame(afdm.OCDM(4), "cp", 2)
    return [
        afdm.Link(frame, rician, afdm.MRCTDEqualizer(frame, 3, 0.1, use_tail=False), 4),
        afdm.Link(reference()[0], TDL("C", 1e-7, 3e9, min_speed=9.0), precision="double"),
        afdm.Link(tiny, afdm.FixedPaths([1, 1j], [0, 1], [0, 0.5]), afdm.MLDetector(tiny, 1)),
        afdm.Link(pilots, paths, csi=as_first_released(pilots)),
        afdm.Link(
            frame,
            afdm.DoublySelectiveChannel(frame, paths, continuous=True),
            afdm.EPEqualizer(frame, 2, 2),
            encoder=encoder,
            decoder=ldpc.LDPC5GDecoder(encoder, num_iter=3),
            interleaver=interleaving.RandomInterleaver(seed=5),
            num_turbo_iter=2,
        ),
    ]


@pytest.mark.ci
def test_links_survive_saving_and_load_from_the_first_release(tmp_path):
    for name, link in zip(["rician", "tdl", "ml", "pilots", "coded"], links(), strict=True):
        link.save(tmp_path / "link.keras")
        for path in (tmp_path / "link.keras", TESTS / "stored" / f"link_{name}.keras"):
            loaded = keras.models.load_model(path)
            np.testing.assert_equal(seeded(loaded, 20, 0.0), seeded(link, 20, 0.0))


@pytest.mark.ci
def test_a_trained_model_loads_in_a_new_process(rng, tmp_path):
    model = functional_link(rng)
    for weight in model.weights:
        weight.assign(weight * 1.1 + 0.01)
    model.save(tmp_path / "model.keras")
    (expected,) = seeded(model, [np.ones((2, 32)), np.full(2, 0.1)])
    script = f"""
import json, keras, numpy as np, sionna_afdm
from sionna.phy import config
model = keras.models.load_model({str(tmp_path / "model.keras")!r})
config.seed = 9
llr = model([np.ones((2, 32)), np.full(2, 0.1)])
print(json.dumps([model.count_params(), llr.numpy().tolist()]))
"""
    count, llr = json.loads(output_of(start_python(script)))
    assert count == 10
    np.testing.assert_allclose(llr, expected, atol=1e-4)


def test_a_functional_model_of_the_first_release_loads():
    model = keras.models.load_model(TESTS / "stored" / "functional.keras")
    bits = np.eye(32, dtype="float32")
    assert model.count_params() == 10
    np.testing.assert_array_equal(
        model([bits, np.full(32, 1e-5)]) > 0, ldpc.LDPC5GEncoder(32, 64)(bits)
    )
