"""After an assignment, an object equals a new one. Or the assignment raises an error."""

import inspect

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, mapping
from support import small

import sionna_afdm as afdm
from sionna_afdm.simulation.identity import part_configs

FRAME, PATHS = small()
OTHER = afdm.Frame(afdm.OFDM(32), "zp", 4)
TINY, PREFIXED = afdm.Frame(afdm.OFDM(2), "zp", 34), small("cp")[0]
PILOTS, LOUDER = (
    small(pilots=afdm.EmbeddedPilots(1, 0, energy=energy))[0] for energy in (None, 50)
)
PULSE, ENCODER = afdm.RaisedCosine(0.5, 2), afdm.LDPC5GEncoder(20, 40)
RNG = np.random.default_rng(1)
R, H = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(3, 36), (3, 36, 2)])
RECEIVED, BITS = (R, H, 0.5), RNG.integers(0, 2, (3, 20))
ON_FRAME, TAIL = {"frame": FRAME}, {"frame": OTHER, "use_tail": False}
DETECTING, SOFT = ON_FRAME | {"num_bits_per_symbol": 2}, {"hard_out": True}
BOUNDS = {"num_paths": 1, "max_delay": 2, "max_doppler": 1}
#: For each layer its arguments, its inputs, and another value for some of the arguments.
LAYERS = {
    afdm.ADC: ({"num_bits": 2}, [R], {"num_bits": 8, "full_scale": 1.0}),
    afdm.Clipper: ({"ratio_db": 0}, [R], {"ratio_db": 3}),
    afdm.RappAmplifier: ({"backoff_db": 0}, [R], {"backoff_db": 3, "smoothness": 1}),
    afdm.IQImbalance: ({}, [R], {"gain_db": 1, "phase_deg": 5}),
    afdm.TimingOffset: ({"delay": 0.5}, [R], {"delay": 1, "pulse": PULSE}),
    afdm.FrequencyOffset: (ON_FRAME | {"offset": 0.1}, [R], {"offset": 1, "frame": PREFIXED}),
    afdm.PhaseNoise: (ON_FRAME | {"mask": {1e3: -60}}, [R], {"mask": {1e3: -70}}),
    afdm.PulseShaper: ({"pulse": PULSE}, [R], {"pulse": afdm.RaisedCosine(1, 3)}),
    afdm.MatchedFilter: ({"pulse": PULSE}, [R], {"oversampling": 2}),
    afdm.AFDMModulator: (ON_FRAME, [R[:, :32]], {"frame": OTHER}),
    afdm.AFDMDemodulator: (ON_FRAME, [R[:, :32]], {"frame": OTHER}),
    afdm.ZeroPadder: (ON_FRAME, [R[:, :32]], {"frame": afdm.Frame(OTHER.waveform, "zp", 1)}),
    afdm.Prefixer: (
        {"frame": PREFIXED},
        [R[:, :32]],
        {"frame": afdm.Frame(OTHER.waveform, "cp", 1)},
    ),
    afdm.GuardRemover: (ON_FRAME, [R], {"frame": PREFIXED}),
    afdm.PilotInserter: ({"frame": PILOTS}, [R[:, :21]], {"frame": LOUDER}),
    afdm.PhaseSelector: (
        {"frame": small(phases=afdm.ChirpPhases(2))[0]},
        [R[:, :32]],
        {"frame": small(phases=afdm.ChirpPhases(8))[0]},
    ),
    afdm.DataExtractor: (
        {"frame": PILOTS},
        [R[:, :32]],
        {"frame": small(pilots=afdm.EmbeddedPilots(0, 0))[0]},
    ),
    afdm.Mapper: (
        {"constellation_type": "qam", "num_bits_per_symbol": 2},
        [BITS],
        {"num_bits_per_symbol": 4},
    ),
    afdm.Demapper: (
        {"demapping_method": "app", "constellation_type": "qam", "num_bits_per_symbol": 4},
        [R, 1.0],
        SOFT | {"demapping_method": "maxlog", "constellation_type": "pam"},
    ),
    afdm.SionnaLayer: (
        {"block": mapping.Mapper("qam", 2)},
        [1.0 * BITS],
        {"block": mapping.Mapper("qam", 4)},
    ),
    afdm.LDPC5GEncoder: ({"k": 20, "n": 40}, [BITS], {"n": 60, "num_bits_per_symbol": 4}),
    afdm.LDPC5GDecoder: (
        {"encoder": ENCODER, "hard_out": False},
        [RNG.normal(0, 4, (3, 40))],
        SOFT | {"num_iter": 1, "return_infobits": False, "encoder": afdm.LDPC5GEncoder(24, 40)},
    ),
    afdm.DoublySelectiveChannel: (
        ON_FRAME | {"model": afdm.FixedPaths([2, 1], [0, 1], [0.1, 0.5])},
        [R],
        {"model": PATHS, "normalize": "mean", "continuous": True},
    ),
    afdm.BandedMMSEEqualizer: (
        ON_FRAME,
        RECEIVED,
        TAIL | {"unbiased": False, "sinr": "exact", "solver": "iterative"},
    ),
    afdm.DenseMMSEEqualizer: (ON_FRAME, RECEIVED, TAIL),
    afdm.ZFEqualizer: (ON_FRAME, RECEIVED, TAIL),
    afdm.OneTapEqualizer: (
        {"frame": OTHER},
        RECEIVED,
        {"frame": afdm.Frame(OTHER.waveform, "cp", 4)},
    ),
    afdm.MRCTDEqualizer: (ON_FRAME, RECEIVED, {"num_iter": 1, "tol": 1.0}),
    afdm.EPEqualizer: (ON_FRAME, RECEIVED, {"num_bits_per_symbol": 4, "num_iter": 2}),
    afdm.MLDetector: (DETECTING | {"frame": TINY}, RECEIVED, {"num_bits_per_symbol": 1}),
    afdm.KBestDetector: (DETECTING, RECEIVED, SOFT),
    afdm.MessagePassingDetector: (DETECTING, RECEIVED, {"num_iter": 1}),
    afdm.ChannelEstimator: (
        {"frame": PILOTS, "num_bits_per_symbol": 2},
        [R, 0.1],
        {"frame": LOUDER, "num_refinements": 1},
    ),
    afdm.NoisyCSI: (ON_FRAME | {"error_variance": 0.1}, [R, 0.1, H], {"error_variance": 1.0}),
    afdm.sensing.PathEstimator: (ON_FRAME | BOUNDS, [R, R[::-1], 10.0], {"num_paths": 2}),
}
SLOW_TO_COMPILE = (afdm.Equalizer, afdm.Detector, afdm.Estimator, afdm.sensing.PathEstimator)


def outputs(layer, inputs):
    config.seed = 1
    return np.concatenate([np.ravel(x) for x in tf.nest.flatten(layer(*inputs))])


def config_of(layer):
    return layer.get_config() | {"name": None, "encoder": getattr(layer, "encoder", None)}


def test_the_table_has_all_layers():
    public = [getattr(x, name) for x in (afdm, afdm.sensing) for name in x.__all__]
    layers = {x for x in public if inspect.isclass(x) and issubclass(x, keras.layers.Layer)}
    assert {x for x in layers if not inspect.isabstract(x)} == {*LAYERS, afdm.Link, afdm.OFDMSlot}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(x, marks=[pytest.mark.ci] * issubclass(x, SLOW_TO_COMPILE)) for x in LAYERS],
)
def test_a_changed_layer_equals_a_new_one(kind):
    given, inputs, changes = LAYERS[kind]
    for name, value in changes.items():
        layer, new = kind(**given), kind(**given | {name: value})
        before = outputs(layer, inputs)
        setattr(layer, name, value)
        after = outputs(layer, inputs)
        assert not np.array_equal(after, before), name
        np.testing.assert_array_equal(after, outputs(new, inputs), name)
        assert config_of(layer) == config_of(new)


@pytest.mark.parametrize("kind", LAYERS)
def test_a_bad_value_or_a_derived_attribute_changes_nothing(kind):
    layer = kind(**LAYERS[kind][0])
    before = layer.own_attributes()
    for name in (name for name in before if not name.startswith("_")):
        with pytest.raises((AttributeError, TypeError, ValueError)):
            setattr(layer, name, object())
    assert all(layer.own_attributes()[name] is value for name, value in before.items())


@pytest.mark.parametrize(
    ("part", "name"),
    [
        (FRAME, "guard"),
        (afdm.Frame(afdm.OFDM(8), "zp", 0), "energy"),
        (FRAME.waveform, "max_doppler"),
        (afdm.FixedPaths([1], [0], [0]), "doppler_rate"),
        (afdm.RandomPaths(1, 0, 0), "mean_power"),
        (PULSE, "span"),
    ],
)
def test_a_description_cannot_be_changed(part, name):
    with pytest.raises(AttributeError, match="Build a new"):
        setattr(part, name, 1)


def test_a_loaded_adc_follows_its_bits_unless_it_had_a_full_scale():
    default, given = (afdm.ADC.from_config(x.get_config()) for x in (afdm.ADC(2), afdm.ADC(2, 3)))
    default.num_bits = given.num_bits = 8
    assert (default.full_scale, given.full_scale) == (afdm.ADC(8).full_scale, 3)


def test_a_subclass_keeps_what_it_set():
    class Wide(afdm.PulseShaper):
        def __init__(self):
            super().__init__(PULSE)
            self.taps, self.calls = 2 * self.taps, 0

    layer = Wide()
    taps = layer.taps
    layer.pulse, layer.calls = afdm.RaisedCosine(1, 2), 1
    assert (layer.taps is taps, layer.pulse.rolloff, layer.calls) == (True, 1, 1)


def test_the_parts_of_a_link_keep_what_they_agree_on():
    encoder = afdm.LDPC5GEncoder(20, 40)
    decoder = afdm.LDPC5GDecoder(encoder)
    with pytest.raises(AttributeError, match="depends on it"):
        encoder.n = 60
    link = afdm.Link(FRAME, PATHS, afdm.EPEqualizer(FRAME), 2, encoder, decoder)
    for part, name, value in [
        (link.equalizer, "num_bits_per_symbol", 4),
        (link.modulator, "frame", OTHER),
        (link.channel, "continuous", True),
        (link.demapper, "hard_out", True),
        (decoder, "return_infobits", False),
    ]:
        with pytest.raises(AttributeError, match="depends on it"):
            setattr(part, name, value)


def test_a_change_to_a_part_that_the_link_built_is_saved_and_outlasts_other_changes():
    link = afdm.Link(FRAME, afdm.FixedPaths([1], [0], [0]), None, 4)
    link.demapper.demapping_method = "maxlog"
    link.model = PATHS
    link.channel.normalize = True
    channel = afdm.DoublySelectiveChannel(FRAME, PATHS, normalize=True)
    stages = {"demapper": afdm.Demapper("maxlog", "qam", 4, hard_out=True)}
    new = afdm.Link(FRAME, channel, None, 4, stages=stages)
    assert part_configs(link) == part_configs(new)
    np.testing.assert_array_equal(*(outputs(x, [2, 5.0, True]) for x in (link, new)))
