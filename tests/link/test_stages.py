"""Parts in place of a link's own, given to the constructor or to ``replace``."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import erfc
from sionna.phy import config, mapping
from sionna.phy.fec import conv, interleaving, ldpc
from support import AWGN, Window, assert_agrees, measure, small

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
FRAME, PATHS = small()
PILOTED, _ = small("cp", afdm.OTFS(16, 4), pilots=afdm.EmbeddedPilots(3, 1.0))
QPSK = afdm.Mapper("qam", 2)
ENCODER = afdm.LDPC5GEncoder(32, 64)
CODE = {"encoder": ENCODER, "decoder": afdm.LDPC5GDecoder(ENCODER)}


def seeded(link, **options):
    config.seed = 9
    return np.asarray(link(16, 4.0, **options)[1])


class Twice(afdm.Code):
    k, n = 20, 40

    def encode_words(self, bits):
        return tf.tile(bits, [1, 2])

    def decode_words(self, llr):
        return llr[:, :20] + llr[:, 20:]


class Antipodal(afdm.Modulation):
    bits_per_group = 1

    def map_groups(self, bits):
        return tf.complex(0 * bits, 1 - 2 * bits)


@pytest.mark.parametrize("stage", ["mapper", "inserter", "modulator", "guard", "extractor"])
def test_each_stage_runs_in_its_place(stage):
    usual = afdm.Link(PILOTED, PATHS)
    own = getattr(usual, stage)
    same = afdm.Link(PILOTED, PATHS, stages={stage: lambda x: own(x)})
    np.testing.assert_array_equal(seeded(same, soft=True), seeded(usual, soft=True))

    def invert(x):
        return -y if (y := own(x)).dtype.is_complex else y

    inverted = afdm.Link(PILOTED, AWGN, stages={stage: invert}, distortion="ignored")
    assert np.mean(np.not_equal(*inverted(4, 30.0))) == 1


@pytest.mark.parametrize("wrap", [lambda block: block, afdm.SionnaLayer])
def test_sionnas_mapper_and_demapper_as_stages(wrap):
    blocks = {"mapper": mapping.Mapper("qam", 4), "demapper": mapping.Demapper("app", "qam", 4)}
    options = {"equalizer": afdm.EPEqualizer(FRAME, 4), "num_turbo_iter": 2, **CODE}
    link = afdm.Link(FRAME, PATHS, stages={x: wrap(blocks[x]) for x in blocks}, **options)
    assert np.mean(seeded(link) != seeded(afdm.Link(FRAME, PATHS, **options))) < 0.01


@pytest.mark.parametrize(
    "demapper",
    [
        mapping.Demapper("app", "qam", 2, hard_out=True),
        afdm.SionnaLayer(mapping.Demapper("app", "qam", 2, hard_out=True)),
    ],
)
def test_a_hard_demapper_decides_but_feeds_no_decoder(demapper):
    link = afdm.Link(FRAME, PATHS, stages={"demapper": demapper})
    np.testing.assert_array_equal(seeded(link), seeded(afdm.Link(FRAME, PATHS)))
    with pytest.raises(ValueError, match="demapper with hard_out=False"):
        link(2, 5.0, soft=True)
    with pytest.raises(ValueError, match="demapper with hard_out=False"):
        afdm.Link(FRAME, PATHS, stages={"demapper": demapper}, **CODE)


def test_our_hard_demapper_gives_its_own_llrs():
    def link(hard_out):
        demapper = afdm.Demapper("maxlog", "qam", 4, hard_out=hard_out)
        return afdm.Link(FRAME, PATHS, None, 4, stages={"demapper": demapper})

    np.testing.assert_array_equal(seeded(link(True), soft=True), seeded(link(False), soft=True))


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ({"maper": abs}, "Did you mean 'mapper'"),
        ({"guard": afdm.ZeroPadder}, "must be a layer or a function"),
        ({"modulator": lambda x: x[0]}, "contract of a stage"),
        ({"demapper": lambda x, no: no}, "contract of a demapper"),
        ({"mapper": afdm.Mapper("qam", 4)}, "same num_bits_per_symbol"),
    ],
)
def test_a_stage_that_does_not_fit(stages, message):
    with pytest.raises((TypeError, ValueError), match=message):
        afdm.Link(FRAME, PATHS, stages=stages)(2, 5.0)


def trellis_code():
    encoder = conv.ConvEncoder(terminate=True)
    return {"encoder": encoder, "decoder": conv.ViterbiDecoder(encoder=encoder, method="hard")}


def iterated_code():
    encoder = ldpc.LDPC5GEncoder(32, 64)
    parts = {"encoder": encoder, "decoder": ldpc.LDPC5GDecoder(encoder, num_iter=3)}
    return parts | {"interleaver": interleaving.RowColumnInterleaver(8)}


@pytest.mark.parametrize(("build", "rounds"), [(trellis_code, 1), (iterated_code, 2)])
def test_a_block_is_the_same_inside_a_sionna_layer(build, rounds):
    options = {"equalizer": afdm.EPEqualizer(FRAME, 2, 1), "num_turbo_iter": rounds}
    wrapped = {name: afdm.SionnaLayer(block) for name, block in build().items()}
    links = [afdm.Link(FRAME, PATHS, **parts, **options) for parts in (wrapped, build())]
    np.testing.assert_array_equal(*map(seeded, links))


REPLACED = {
    "frame": small("cp", afdm.OFDM(16))[0],
    "model": AWGN,
    "equalizer": afdm.MRCTDEqualizer(FRAME, 1),
    "num_bits_per_symbol": 4,
    "interleaver": interleaving.RowColumnInterleaver(8),
    "num_info_bits": 100,
    "constellation": mapping.Constellation("pam", 2),
    "csi": afdm.NoisyCSI(FRAME, 0.3),
    "tx_front_end": afdm.Clipper(0),
    "rx_front_end": [afdm.ADC(2)],
    "stages": {"modulator": afdm.AFDMDemodulator(FRAME)},
    "modulation": Antipodal(),
    "code": Twice(),
}


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("name", REPLACED)
def test_a_replaced_argument_gives_the_link_that_was_built_with_it(name, is_loaded):
    old, value = afdm.Link(FRAME, PATHS), REPLACED[name]
    old = afdm.Link.from_config(old.get_config()) if is_loaded else old
    before, link = seeded(old), old.replace(**{name: value})
    built = afdm.Link(**{"frame": FRAME, "model": PATHS, name: value})
    assert not np.array_equal(seeded(link), before)
    np.testing.assert_array_equal(seeded(link), seeded(built))
    np.testing.assert_array_equal(seeded(old), before)
    assert (link.coderate, len(link.layers)) == (built.coderate, len(built.layers))


def test_a_modulation_or_a_code_takes_the_place_of_its_halves():
    link = afdm.Link(FRAME, PATHS, num_bits_per_symbol=4, **CODE)
    link = link.replace(modulation=Antipodal(), code=Twice())
    assert (link.num_bits_per_symbol, link.num_info_bits, link.decoder) == (1, 20, None)


def test_the_stages_cannot_be_changed_in_place():
    link = afdm.Link(FRAME, PATHS, stages=(stages := {"guard": afdm.ZeroPadder(FRAME)}))
    stages["mapper"] = abs
    with pytest.raises(TypeError, match="does not support item assignment"):
        link.stages["mapper"] = abs
    assert list(link.get_config()["stages"]) == ["guard"]


def test_the_slot_refuses_a_part_that_it_does_not_have():
    frame = afdm.Frame(afdm.OFDM(64), "zp", 8)
    slot = afdm.OFDMSlot(frame, AWGN, fft_size=16, cyclic_prefix_length=2, pilot_symbols=[1])
    with pytest.raises(TypeError, match="no keyword 'equalizer'"):
        slot.replace(equalizer=abs)
    c, llr = slot(2, 30.0, soft=True)
    np.testing.assert_array_equal(c, llr > 0)


def test_a_code_is_added_and_removed():
    link = afdm.Link(FRAME, PATHS)
    with pytest.raises(ValueError, match="give both an encoder and its decoder"):
        link.replace(encoder=ENCODER)
    coded = link.replace(**CODE)
    np.testing.assert_array_equal(seeded(coded), seeded(afdm.Link(FRAME, PATHS, **CODE)))
    assert coded.replace(encoder=None, decoder=None).num_info_bits == 64


def test_a_transport_block_brings_its_qam_and_trained_points_stay():
    assert (
        afdm.Link(FRAME, PATHS).replace(code=afdm.TransportBlock(10, 32)).num_bits_per_symbol == 4
    )
    points = afdm.TrainableConstellation(mapping.qam(2))
    learner = afdm.Link(FRAME, PATHS, constellation=points)
    assert learner.replace(**CODE).trainable_weights[0] is learner.trainable_weights[0]
    with pytest.raises(ValueError, match="the code is made for 4 bits"):
        learner.replace(code=afdm.TransportBlock(10, 32))


def test_a_new_model_or_frame_keeps_the_options_of_the_channel_layer():
    def on(frame, gain):
        model = afdm.FixedPaths([gain], [0], [0])
        return afdm.DoublySelectiveChannel(frame, model, normalize="mean", continuous=True)

    link, other = afdm.Link(FRAME, on(FRAME, 1)), REPLACED["frame"]
    weak = link.replace(model=on(FRAME, 1e-4).model)
    np.testing.assert_array_equal(seeded(weak), seeded(link))
    assert weak.channel.continuous
    built = afdm.Link(other, on(other, 1))
    np.testing.assert_array_equal(seeded(link.replace(frame=other)), seeded(built))


def test_an_extractor_undoes_an_inserter_without_pilots():
    stages = dict.fromkeys(["inserter", "extractor"], lambda x: x[..., ::-1])
    np.testing.assert_array_equal(*afdm.Link(FRAME, AWGN, stages=stages)(4, 30.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": {"modulator": lambda x: 2 * afdm.AFDMModulator(FRAME)(x)}}, r"by \+6.0 dB"),
        ({"stages": {"mapper": lambda b: QPSK(b) * (1 + 1j)}}, "output by 1.414"),
        ({"stages": {"mapper": lambda b: tf.complex(b[..., ::2], b[..., 1::2]) / 2}}, "by -6"),
        (
            {
                "stages": {"mapper": lambda b: QPSK(b) * 1j**0.5},
                "equalizer": afdm.EPEqualizer(FRAME),
            },
            "other points",
        ),
        ({"stages": {"demapper": abs}, "equalizer": afdm.KBestDetector(FRAME, 2)}, "never run"),
    ],
)
def test_a_stage_that_the_receiver_does_not_expect_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        afdm.Link(FRAME, PATHS, **options)


@keras.saving.register_keras_serializable("tests")
def too_loud(bits):
    return 2 * QPSK(bits)


def test_a_stored_link_that_is_refused_today_opens_and_runs_once_it_is_mended(tmp_path):
    with pytest.warns(afdm.SimulationWarning), afdm.core.checks.loading():
        link = afdm.Link(FRAME, PATHS, stages={"mapper": too_loud})
    link.save(tmp_path / "link.keras")
    with pytest.warns(afdm.SimulationWarning, match="runs only once it is mended"):
        loaded = keras.models.load_model(tmp_path / "link.keras")
    assert loaded.mapper is too_loud
    with pytest.raises(ValueError, match="mapper changes the sent energy"):
        loaded(2, 10.0)
    np.testing.assert_array_equal(*loaded.replace(stages=None)(2, 60.0))


def test_a_stored_part_that_is_refused_today_cannot_join_a_new_link():
    stored = PATHS.replace(delays=[0, 1]).get_config() | {"powers_db": [0.8, 0.2]}
    with pytest.warns(afdm.SimulationWarning, match="linear powers"):
        paths = afdm.RayleighPaths.from_config(stored)
    with pytest.raises(ValueError, match="linear powers"):
        afdm.Link(FRAME, paths)


def test_eb_counts_the_energy_of_a_stage():
    def filled(s):
        return tf.concat([s, tf.ones_like(s[..., :4]) * 8**0.5], -1)

    link = afdm.Link(FRAME, AWGN, stages={"guard": filled}, distortion="ignored")
    # The guard holds as much energy as the 32 symbols, so each bit has half of Eb.
    assert_agrees(measure(link, [6], 512, 512, graph_mode=None), erfc((10**0.6 / 2) ** 0.5) / 2)


def test_training_gains_nothing_from_a_stages_energy():
    window = Window(FRAME.num_samples)
    link = afdm.Link(
        FRAME, AWGN, stages={"guard": keras.Sequential([afdm.ZeroPadder(FRAME), window])}
    )
    errors = []
    for gain in (1, 3):
        window.gains.assign(np.full(FRAME.num_samples, gain))
        config.seed = 1
        with tf.GradientTape() as tape:
            bits, llr = link(64, 2.0, soft=True)
            size = tf.reduce_mean(llr**2)
        errors.append(np.not_equal(bits, llr > 0).sum())
        slopes = tape.gradient(size, window.gains)
        assert abs(np.sum(slopes)) < 1e-2 * np.sum(np.abs(slopes))
    assert errors[0] == errors[1] > 100


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("bits", [1, 4, 10])
def test_a_faithful_stage_gives_no_warning(bits):
    mapper = afdm.Link(PILOTED, AWGN, None, bits).mapper
    link = afdm.Link(PILOTED, AWGN, afdm.EPEqualizer(PILOTED, bits), stages={"mapper": mapper})
    assert link.mapper is mapper


def test_rounds_need_a_demapper_that_takes_a_prior():
    options = {"stages": {"demapper": lambda x, no: x}, "num_turbo_iter": 2, **CODE}
    with pytest.raises(ValueError, match="Add prior"):
        afdm.Link(FRAME, PATHS, afdm.EPEqualizer(FRAME), **options)


def test_a_detector_that_leaves_superimposed_pilots_on_the_data_is_refused():
    frame = FRAME.replace(pilots=afdm.SuperimposedPilots(3, 1.0))
    mmse, extract = afdm.BandedMMSEEqualizer(frame), afdm.DataExtractor(frame)
    demapper = afdm.Demapper("app", "qam", 2)
    with pytest.raises(ValueError, match="DataExtractor"):
        afdm.Link(frame, PATHS, lambda r, h, no: demapper(*mmse(r, h, no)))
    link = afdm.Link(frame, PATHS, lambda r, h, no: demapper(*map(extract, mmse(r, h, no))))
    np.testing.assert_array_equal(seeded(link), seeded(afdm.Link(frame, PATHS)))


def test_a_function_without_err_var_gets_the_error_of_the_taps_as_noise():
    mmse, csi = afdm.BandedMMSEEqualizer(FRAME), afdm.NoisyCSI(FRAME, 0.1)
    wrapped = afdm.Link(FRAME, PATHS, lambda r, h, no: mmse(r, h, no), csi=csi)
    direct = afdm.Link(FRAME, PATHS, mmse, csi=csi)
    np.testing.assert_allclose(seeded(wrapped, soft=True), seeded(direct, soft=True), 1e-3, 1e-3)


def test_a_guard_that_clips_counts_as_a_front_end():
    clipper, padder = afdm.Clipper(0), afdm.ZeroPadder(FRAME)
    staged = afdm.Link(FRAME, PATHS, stages={"guard": lambda x: padder(clipper(x))})
    r, h = staged.channel(staged.transmitter(np.eye(4, 64)), 1e-4)
    expected = afdm.Link(FRAME, PATHS, tx_front_end=clipper).receiver(r, h, 1e-4, soft=True)
    np.testing.assert_allclose(staged.receiver(r, h, 1e-4, soft=True), expected, 1e-3, 1e-3)


def test_a_function_does_not_hide_a_part_that_would_be_refused():
    ep, estimator = afdm.EPEqualizer(FRAME), afdm.ChannelEstimator(PILOTED)
    with pytest.raises(ValueError, match="expects a qam constellation with 2 bits"):
        afdm.Link(FRAME, PATHS, lambda r, h, no: ep(r, h, no), 6)
    late = afdm.RayleighPaths([0, 4], max_doppler=1.0)
    with pytest.raises(ValueError, match="exceeds the bounds"):
        afdm.Link(PILOTED, late, csi=lambda r, no: estimator(r, no))


def test_a_function_may_use_the_equalizer_of_another_frame():
    in_time = afdm.BandedMMSEEqualizer(FRAME.replace(waveform=afdm.SingleCarrier(32)))

    def equalize(r, h, no):
        return afdm.AFDMDemodulator(FRAME)(in_time(r, h, no)[0]), 0.1

    np.testing.assert_array_equal(*afdm.Link(FRAME, PATHS, equalize)(4, 40.0))
