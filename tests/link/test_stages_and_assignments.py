"""Parts in place of a link's own, given to the constructor or assigned."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, mapping
from sionna.phy.fec import conv, interleaving, ldpc
from support import AWGN, small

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

    inverted = afdm.Link(PILOTED, AWGN, stages={stage: invert})
    assert np.mean(np.not_equal(*inverted(4, 30.0))) == 1


@pytest.mark.parametrize("wrap", [lambda block: block, afdm.SionnaLayer])
def test_sionnas_mapper_and_demapper_as_stages(wrap):
    blocks = {"mapper": mapping.Mapper("qam", 4), "demapper": mapping.Demapper("app", "qam", 4)}
    options = {"equalizer": afdm.EPEqualizer(FRAME, 4), "num_turbo_iter": 2, **CODE}
    link = afdm.Link(FRAME, PATHS, stages={x: wrap(blocks[x]) for x in blocks}, **options)
    assert np.mean(seeded(link) != seeded(afdm.Link(FRAME, PATHS, **options))) < 0.01


class Subclass(afdm.Demapper):
    def call(self, y, no, prior=None):
        return super().call(y, no, prior)


@pytest.mark.parametrize(
    "demapper",
    [
        Subclass("app", "qam", 2, hard_out=True),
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


ASSIGNED = {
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


@pytest.mark.parametrize("name", ASSIGNED)
def test_an_assigned_argument_gives_the_link_that_was_built_with_it(name):
    link, value = afdm.Link(FRAME, PATHS), ASSIGNED[name]
    before = seeded(link)
    setattr(link, name, value)
    built = afdm.Link(**{"frame": FRAME, "model": PATHS, name: value})
    assert not np.array_equal(seeded(link), before)
    np.testing.assert_array_equal(seeded(link), seeded(built))
    assert getattr(link, name) == getattr(built, name)
    assert (link.coderate, len(link.layers)) == (built.coderate, len(built.layers))


def test_a_modulation_or_a_code_takes_the_place_of_its_halves():
    link = afdm.Link(FRAME, PATHS, num_bits_per_symbol=4, **CODE)
    link.modulation, link.code = Antipodal(), Twice()
    assert (link.num_bits_per_symbol, link.num_info_bits, link.decoder) == (1, 20, None)


def test_a_refused_assignment_changes_nothing():
    link = afdm.Link(FRAME, PATHS, tx_front_end=keras.layers.Identity(autocast=False))
    before, layers = seeded(link), link.layers
    for name, value in {"model": "EVA", "csi": "estimated", "num_turbo_iter": 2}.items():
        with pytest.raises((TypeError, ValueError)):
            setattr(link, name, value)
    np.testing.assert_array_equal(seeded(link), before)
    assert (link.layers, link.model, link.csi) == (layers, PATHS, "perfect")


def test_the_stages_cannot_be_changed_in_place():
    link = afdm.Link(FRAME, PATHS, stages=(stages := {"guard": afdm.ZeroPadder(FRAME)}))
    stages["mapper"] = abs
    with pytest.raises(TypeError, match="does not support item assignment"):
        link.stages["mapper"] = abs
    assert list(link.get_config()["stages"]) == ["guard"]


def test_the_slot_refuses_a_part_that_it_does_not_have():
    frame = afdm.Frame(afdm.OFDM(64), "zp", 8)
    slot = afdm.OFDMSlot(frame, AWGN, fft_size=16, cyclic_prefix_length=2, pilot_symbols=[1])
    with pytest.raises(AttributeError, match="Use a Link"):
        slot.equalizer = abs
    c, llr = slot(2, 30.0, soft=True)
    np.testing.assert_array_equal(c, llr > 0)


def test_the_stations_refuse_an_assignment_that_would_not_reach_the_link():
    link = afdm.Link(FRAME, PATHS)
    for owner, name in (link.receiver, "equalizer"), (link.transmitter, "mapper"):
        with pytest.raises(AttributeError, match="Assign to the link"):
            setattr(owner, name, abs)
    with pytest.raises(AttributeError, match="new DoublySelectiveChannel"):
        link.channel.model = AWGN


def test_an_encoder_and_its_decoder_are_assigned_together():
    link = afdm.Link(FRAME, PATHS)
    with pytest.raises(ValueError, match="link.code = encoder, decoder"):
        link.encoder = ENCODER
    link.code = ENCODER, CODE["decoder"]
    np.testing.assert_array_equal(seeded(link), seeded(afdm.Link(FRAME, PATHS, **CODE)))
    link.code = None, None
    assert link.num_info_bits == 64


def test_a_new_model_tells_of_the_options_that_it_drops():
    link = afdm.Link(FRAME, afdm.DoublySelectiveChannel(FRAME, PATHS, continuous=True))
    with pytest.warns(afdm.SimulationWarning, match="continuous"):
        link.model = PATHS


@pytest.mark.parametrize("name", ["modulation", "code", "stages"])
def test_a_label_under_the_name_of_an_argument_stays_a_label(name):
    link = afdm.Link(FRAME, PATHS)
    before = link.get_config()
    with pytest.warns(afdm.SimulationWarning, match="is not a part"):
        setattr(link, name, "mine")
    assert link.get_config() == before
    link.csi = "perfect"
    assert getattr(link, name) == "mine"


def test_an_extractor_undoes_an_inserter_without_pilots():
    stages = dict.fromkeys(["inserter", "extractor"], lambda x: x[..., ::-1])
    np.testing.assert_array_equal(*afdm.Link(FRAME, AWGN, stages=stages)(4, 30.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": {"modulator": lambda x: 2 * x}}, r"by \+6.0 dB"),
        (
            {
                "stages": {"mapper": lambda b: QPSK(b) * 1j**0.5},
                "equalizer": afdm.EPEqualizer(FRAME),
            },
            "other points",
        ),
        ({"stages": {"demapper": abs}, "equalizer": afdm.KBestDetector(FRAME, 2)}, "never runs"),
    ],
)
def test_a_stage_that_would_move_the_curve(options, message):
    with pytest.warns(afdm.SimulationWarning, match=message):
        afdm.Link(FRAME, PATHS, **options)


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
