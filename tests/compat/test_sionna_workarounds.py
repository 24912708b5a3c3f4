"""Each test shows that Sionna still needs the workaround, and then that the workaround is right."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import Block, channel, config, mapping
from sionna.phy.channel import tr38901
from sionna.phy.fec import conv, interleaving, ldpc, polar, turbo

import sionna_afdm as afdm
from sionna_afdm.core.compat import sionna_blocks, sionna_channels, sionna_codes, tracing

pytestmark = pytest.mark.ci


def assert_private(value, *names):
    assert [name for name in names if hasattr(value, name)] == []


def test_a_block_needs_autograph():
    model = tr38901.CDL(
        "A", 1e-7, 3e9, *[tr38901.Antenna("single", "V", "omni", 3e9)] * 2, "uplink"
    )

    class Branching(Block):
        def call(self, x):
            return x if x > 0 else -x

    def in_graph(function):
        return tf.function(function, autograph=False)(tf.constant(-2.0))

    with pytest.raises(TypeError, match="symbolic"):
        in_graph(Branching())
    assert float(in_graph(lambda x: tracing.with_autograph(Branching(), x))) == 2
    assert in_graph(lambda _: tracing.with_autograph(model, 1, 1, 1e6))[0].shape[0] == 1


def test_the_generator_cannot_be_made_in_a_later_trace(monkeypatch):
    def draw(prepare):
        monkeypatch.setattr(config, "_tf_rng", None)
        prepare()
        function = tf.function(lambda draws: config.tf_rng.normal([]) if draws else 0.0)
        function(False)
        return function(True)

    with pytest.raises(ValueError, match="Creating variables"):
        draw(lambda: None)
    assert np.isfinite(draw(tracing.create_sionnas_generator))


def test_no_block_records_its_arguments():
    for kind in sionna_blocks.CLASSES.values():
        assert_private(kind, "get_config")
    demapper = sionna_blocks.rebuild(mapping.Demapper("maxlog", "qam", 2), hard_out=True)
    assert_private(demapper, "hard_out")
    assert sionna_blocks.gives_hard_decisions(demapper)
    assert not sionna_blocks.gives_hard_decisions(mapping.Demapper("app", "qam", 2))
    assert np.ravel(demapper(tf.constant([1 - 1j], tf.complex64), 1.0)).tolist() == [0, 1]


def test_a_profile_hides_its_speed_and_carrier():
    model = tr38901.TDL("A", 1e-7, 3e9, min_speed=10.0, max_speed=30.0)
    assert_private(model, "max_speed", "carrier_frequency")
    settings = {name: float(x) for name, x in sionna_channels.physical_settings(model).items()}
    assert settings == pytest.approx({"carrier_frequency": 3e9, "speed": 30, "delay_spread": 1e-7})
    assert sionna_channels.largest_shift(model) == pytest.approx(30 * 3e9 / speed_of_light)
    assert sionna_channels.has_fixed_profile(model)


def test_a_system_level_model_hides_its_topology():
    array = tr38901.Antenna("single", "V", "omni", 3e9)
    model = tr38901.UMi(3e9, "low", array, array, "uplink")
    assert_private(model, "scenario", "ut_loc", "batch_size")
    with pytest.raises(ValueError, match="set_topology"):
        sionna_channels.physical_settings(model)
    topology = channel.gen_single_sector_topology(3, 1, "umi", max_ut_velocity=4.0)
    model.set_topology(*topology)
    fastest = np.linalg.norm(topology[4], axis=-1).max()
    assert sionna_channels.topology_size(model) == 3
    assert float(sionna_channels.physical_settings(model)["speed"]) == pytest.approx(fastest)


def test_a_data_set_hides_its_rows():
    def rows():
        yield np.ones((1, 1, 1, 1, 2, 3), np.complex64), np.zeros((1, 1, 2), np.float32)

    model = channel.CIRDataset(rows, 1, 1, 1, 1, 1, 2, 3)
    assert_private(model, "cir_generator", "dataset")
    assert sionna_channels.row_generator(model) is rows
    assert sionna_channels.row_shapes(model) == [(1, 1, 1, 1, 2, 3), (1, 1, 2)]


def test_the_ldpc_decoder_takes_only_its_own_encoder():
    theirs, ours = ldpc.LDPC5GEncoder(40, 100, 2), afdm.LDPC5GEncoder(40, 100, 2)

    class Alike:
        def __getattr__(self, name):
            return getattr(theirs, name)

    with pytest.raises((TypeError, AssertionError), match="LDPC5GEncoder"):
        ldpc.LDPC5GDecoder(Alike())
    bits = tf.eye(3, 40)
    np.testing.assert_array_equal(ldpc.LDPC5GDecoder(ours)(8 * ours(bits) - 4), bits)
    assert_private(theirs, "bg")
    assert sionna_codes.ldpc_settings(theirs) == ours.ldpc_settings


def test_bcjr_overflows():
    encoder, bits = conv.ConvEncoder(), tf.eye(2, 16)
    decoder, llr = conv.BCJRDecoder(encoder, hard_out=False), 400 * encoder(bits) - 200
    assert not np.isfinite(decoder(llr)).all()
    np.testing.assert_array_equal(decoder(sionna_codes.decoder_input(decoder, llr)) > 0, bits)


@pytest.mark.parametrize(
    "build",
    [
        lambda: conv.ConvEncoder(rate=1 / 3, constraint_length=5, terminate=True),
        lambda: turbo.TurboEncoder(constraint_length=4, terminate=True),
    ],
)
def test_a_code_of_any_length_does_not_tell_what_fits(build):
    k = sionna_codes.num_info_bits(build(), 200)
    lengths = [build()(tf.zeros([1, size])).shape[1] for size in (k, k + 1)]
    assert lengths[0] <= 200 < lengths[1]


def test_a_decoder_hides_its_code():
    encoders = [polar.Polar5GEncoder(k, 64) for k in (30, 32)]
    decoder = polar.Polar5GDecoder(encoders[0])
    assert_private(decoder, "encoder")
    codes = [sionna_codes.code_of(block, 30) for block in (decoder, *encoders)]
    assert codes[0] == codes[1] != codes[2]


def test_an_interleaver_cannot_build_in_a_call_with_keywords():
    x, failures = tf.zeros([1, 40]), 0
    for build in (interleaving.Turbo3GPPInterleaver, lambda: interleaving.RowColumnInterleaver(8)):
        try:
            build()(x, inverse=False)
        except TypeError:
            failures += 1
        frame = afdm.Frame(afdm.OFDM(20), "zp", 0)
        link = afdm.Link(frame, afdm.FixedPaths([1], [0], [0]), interleaver=build())
        np.testing.assert_array_equal(*link(2, 40.0))
    assert failures
