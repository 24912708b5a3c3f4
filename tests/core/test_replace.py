"""``replace`` gives the object that the constructor would, and an assignment raises an error."""

import inspect
import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, mapping
from sionna.phy.channel.tr38901 import TDL
from support import TESTS, small

import sionna_afdm as afdm
from sionna_afdm.simulation import identity, shipping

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
    afdm.ClockOffset: ({"ppm": 100}, [R], {"ppm": 900}),
    afdm.StreamChannel: (ON_FRAME | {"model": PATHS}, [R], {"model": PATHS.replace(delays=[0, 3])}),
    afdm.StreamFrontEnd: (
        {"parts": afdm.FrequencyOffset(FRAME, 0.1)},
        [R],
        {"parts": [afdm.Clipper(0)], "oversampling": 2},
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
OF_LINKS = afdm.Link, afdm.OFDMSlot, afdm.Transmitter, afdm.Receiver
SLOW_TO_COMPILE = (afdm.Equalizer, afdm.Detector, afdm.Estimator, afdm.sensing.PathEstimator)


def outputs(layer, inputs):
    if isinstance(layer, afdm.StreamChannel | afdm.StreamFrontEnd):
        layer.reset()
    config.seed = 1
    return np.concatenate([np.ravel(x) for x in tf.nest.flatten(layer(*inputs))])


def config_of(layer):
    return identity._essential(json.loads(json.dumps(layer.get_config())))


def test_the_table_has_all_layers():
    public = [getattr(x, name) for x in (afdm, afdm.sensing) for name in x.__all__]
    layers = {x for x in public if inspect.isclass(x) and issubclass(x, keras.layers.Layer)}
    assert {x for x in layers if not inspect.isabstract(x)} == {*LAYERS, *OF_LINKS}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(x, marks=[pytest.mark.ci] * issubclass(x, SLOW_TO_COMPILE)) for x in LAYERS],
)
def test_a_replaced_layer_equals_a_new_one(kind):
    given, inputs, changes = LAYERS[kind]
    layer = kind(**given)
    before = outputs(layer, inputs)
    for name, value in changes.items():
        replaced, new = layer.replace(**{name: value}), kind(**given | {name: value})
        after = outputs(replaced, inputs)
        assert not np.array_equal(after, before), name
        np.testing.assert_array_equal(after, outputs(new, inputs), name)
        loaded = kind.from_config(layer.get_config()).replace(**{name: value})
        assert config_of(replaced) == config_of(loaded) == config_of(new)
    np.testing.assert_array_equal(outputs(layer, inputs), before)


DESCRIPTIONS = [
    (afdm.AFDM, {"num_subcarriers": 32, "max_doppler": 1}, {"num_subcarriers": 64, "c2": 0.1}),
    (afdm.AFDM, {"num_subcarriers": 32, "max_doppler": 1}, {"doppler_margin": 2}),
    (afdm.AFDM, {"num_subcarriers": 64, "max_doppler": 1, "doppler_margin": 1}, {"max_doppler": 2}),
    (afdm.DFTsOFDM, {"num_subcarriers": 16}, {"num_subcarriers": 64}),
    (afdm.OFDM, {"num_subcarriers": 8}, {"num_subcarriers": 4}),
    (afdm.OTFS, {"num_delay_bins": 4, "num_doppler_bins": 2}, {"num_doppler_bins": 4}),
    (afdm.DFTsOFDM, {"num_subcarriers": 8, "spread_size": 4}, {"spread_size": 2}),
    (afdm.Frame, {"waveform": OTHER.waveform, "guard_length": 2}, {"guard": "cp", "num_tx_ant": 2}),
    (
        afdm.Frame,
        {"waveform": OTHER.waveform, "guard_length": 2, "bandwidth": 1e6},
        {"waveform": afdm.OFDM(8)},
    ),
    (afdm.EmbeddedPilots, {"max_delay": 1, "max_doppler": 0}, {"max_delay": 2, "energy": 3}),
    (afdm.RayleighPaths, {"delays": [0, 1], "max_doppler": 1}, {"delays": [0, 1, 2]}),
    (afdm.FixedPaths, {"gains": [1], "delays": [0], "dopplers": [0]}, {"gains": [2j]}),
    (afdm.RandomPaths, {"num_paths": 2, "longest_delay": 3, "max_doppler": 1}, {"num_paths": 3}),
    (afdm.TransportBlock, {"mcs": 4, "num_symbols": 100}, {"mcs": 20, "table": 2}),
    (
        afdm.IndexModulation,
        {"group_size": 4, "num_active": 2, "num_bits_per_symbol": 2},
        {"num_active": 1, "group_size": 8},
    ),
    (afdm.RaisedCosine, {"rolloff": 0.5, "span": 2}, {"span": 3}),
    (afdm.ChirpPhases, {}, {"candidates": 4}),
]


@pytest.mark.parametrize(("kind", "given", "changes"), DESCRIPTIONS)
def test_a_replaced_description_equals_a_new_one(kind, given, changes):
    old = kind(**given)
    loaded = kind.from_config(json.loads(json.dumps(old.get_config())))
    for name, value in changes.items():
        new = kind(**given | {name: value})
        assert old.replace(**{name: value}) == loaded.replace(**{name: value}) == new != old


def test_an_argument_displaces_those_that_say_the_same():
    assert FRAME.waveform.replace(c1=0.25) == afdm.AFDM(32, c1=0.25)
    assert afdm.AFDM(32, c1=0.25).replace(max_doppler=1) == FRAME.waveform
    assert FRAME.replace(subcarrier_spacing=30e3).replace(bandwidth=64.0).subcarrier_spacing == 2
    assert PATHS.replace(dopplers=[0, 1, -1]).max_doppler is None
    assert afdm.PhaseNoise(FRAME, 10).replace(mask={1e3: -60}).linewidth is None
    points = mapping.Constellation("qam", 4)
    assert afdm.KBestDetector(FRAME, 2).replace(constellation=points).num_bits_per_symbol == 4
    assert (
        afdm.EPEqualizer(FRAME, constellation=points).replace(num_bits_per_symbol=4).constellation
        is points
    )


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize(
    "change",
    [{"max_doppler": 0.0}, {"k_factor_db": 0.0}, {"delay_spread": 1e-6}, {"pulse": None}],
    ids=str,
)
def test_a_replaced_profile_is_the_profile_of_the_new_arguments(change, is_loaded):
    frame = afdm.Frame(afdm.OFDM(256), "zp", 32)
    given = {"delay_spread": 3e-7, "speed": 100, "carrier_frequency": 4e9}
    old = afdm.RayleighPaths.from_profile("TDL-D", frame, **given)
    old = (
        afdm.RayleighPaths.from_config(json.loads(json.dumps(old.get_config())))
        if is_loaded
        else old
    )
    given = {"delay_spread": 3e-7} if "max_doppler" in change else given
    assert old.replace(**change) == afdm.RayleighPaths.from_profile(
        "TDL-D", frame, **given | change
    )


def test_the_defaults_of_a_subclass_follow_too():
    class MyADC(afdm.ADC):
        def __init__(self, num_bits, full_scale=None):
            super().__init__(num_bits, full_scale)

    class Chirps(afdm.AFDM):
        def __init__(self, num_subcarriers, speed_db):
            self.speed_db = 10 ** (speed_db / 20)
            super().__init__(num_subcarriers, max_doppler=self.speed_db)

    class Labelled(afdm.Link):
        def __init__(self, frame, model, label="x", **options):
            super().__init__(frame, model, **options)
            self.label = label

    assert MyADC(2).replace(num_bits=8).full_scale == afdm.ADC(8).full_scale
    assert Chirps(32, 6).replace(num_subcarriers=64).c1 == Chirps(64, 6).c1
    link = Labelled(FRAME, PATHS, "y", num_bits_per_symbol=4).replace(frame=PREFIXED)
    assert (link.frame, link.label, link.num_bits_per_symbol) == (PREFIXED, "y", 4)


@pytest.mark.ci
def test_a_loaded_link_is_replaced_as_the_saved_one_is(tmp_path):
    frame = afdm.Frame(afdm.OFDM(64), "cp", 32, pilots=afdm.SuperimposedPilots(24, 0, 0.9))
    link = afdm.Link(frame, TDL("A", 1e-6, 3e9), csi="refined")
    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    assert isinstance(loaded.model, TDL)
    other = frame.replace(pilots=afdm.SuperimposedPilots(28, 0, 0.9), subcarrier_spacing=20e3)
    for change in ({"num_bits_per_symbol": 1}, {"frame": other}, {"model": TDL("A", 5e-7, 3e9)}):
        assert config_of(loaded.replace(**change)) == config_of(link.replace(**change))


def test_a_link_of_an_earlier_release_takes_a_code():
    link = keras.models.load_model(TESTS / "stored" / "link_rician.keras")
    coded = link.replace(code=afdm.TransportBlock(10, link.frame.num_data_symbols))
    assert coded.num_bits_per_symbol == 4


@pytest.mark.parametrize(
    ("name", "fix"), [("mapper", "stages"), ("estimator", "csi"), ("equaliser", "equalizer")]
)
def test_a_refused_assignment_names_the_argument(name, fix):
    with pytest.raises(AttributeError, match=rf"replace\({fix}="):
        setattr(afdm.Link(FRAME, PATHS), name, abs)


def test_trained_values_are_kept():
    waveform = afdm.AFDM(32, max_doppler=1, trainable=True)
    waveform.weights[0].assign(0.3)
    assert waveform.replace(c2=0.0).c1 == 0.3
    points = afdm.TrainableConstellation([1, -1, 1j, -1j])
    points.points = [2, -2, 1j, -1j]
    np.testing.assert_allclose(points.replace(trainable=False)(), points(), atol=1e-6)


def built_objects():
    slot = afdm.OFDMSlot(OTHER, PATHS, fft_size=8, cyclic_prefix_length=4, pilot_symbols=[1])
    pair = FRAME.with_antennas(2, 2)
    others = [afdm.Uplink(pair, [PATHS, PATHS]), afdm.sensing.Radar(FRAME, 28e9), slot]
    others += [afdm.Link(FRAME, PATHS), afdm.Transmitter(FRAME), afdm.Receiver(FRAME)]
    others += [kind(**given) for kind, given, _ in DESCRIPTIONS]
    return others + [kind(**given) for kind, (given, *_) in LAYERS.items()]


def test_no_attribute_of_a_built_object_can_be_assigned_or_deleted():
    of_keras = {*vars(keras.Model()), "trainable"}
    for built in built_objects():
        names = {*vars(built), *inspect.signature(type(built)).parameters, "equaliser", "label"}
        for name in names - of_keras if isinstance(built, keras.layers.Layer) else names:
            if not name.startswith("_"):
                with pytest.raises(AttributeError, match="replace"):
                    setattr(built, name, object())
                with pytest.raises(AttributeError, match="replace"):
                    delattr(built, name)
        assert type(built.replace()) is type(built)


@pytest.mark.parametrize("built", [FRAME, afdm.ADC(2), afdm.Link(FRAME, PATHS)])
def test_an_unknown_argument_is_named(built):
    with pytest.raises(TypeError, match="no keyword 'equaliser'"):
        built.replace(equaliser=None)


def test_an_adc_of_an_earlier_release_follows_its_bits_unless_it_had_a_full_scale():
    loaded = (afdm.ADC.from_config(x.arguments()) for x in (afdm.ADC(2), afdm.ADC(2, 3)))
    assert [x.replace(num_bits=8).full_scale for x in loaded] == [afdm.ADC(8).full_scale, 3]


class Loaded(afdm.Equalizer):
    def __init__(self, frame, loading, **kwargs):
        super().__init__(frame, **kwargs)
        self.frame, self.loading, self.calls = frame, loading, 0

    def equalize(self, rx):
        self.calls += 1
        return rx.replace(no=rx.no + self.loading).data_mmse()


def test_a_subclass_keeps_its_own_attributes():
    layer = Loaded(FRAME, 0.1, use_tail=False)
    layer(*RECEIVED)
    layer.loading, layer.label, layer.trainable = 0.2, "mine", False
    assert (layer.calls, layer.label) == (1, "mine")
    for copy in (layer.replace(frame=OTHER), Loaded.from_config(layer.get_config())):
        assert (copy.loading, copy.use_tail, copy.trainable) == (0.2, False, False)
    assert layer.replace(loading=0.3).label == "mine"
    assert shipping.unpack(shipping.pack(layer)).label == "mine"
    with pytest.raises(AttributeError, match=r"replace\(frame="):
        layer.frame = OTHER


def test_a_subclass_of_a_link_cannot_swap_a_part_in_its_constructor():
    class Mine(afdm.Link):
        def __init__(self, equalizer=None):
            super().__init__(FRAME, PATHS)
            self.label = "mine"
            if equalizer is not None:
                self.equalizer = equalizer

    assert Mine().label == "mine"
    with pytest.raises(AttributeError, match="do not change"):
        Mine(afdm.ZFEqualizer(FRAME))


@pytest.mark.parametrize(
    ("base", "method"),
    [
        (afdm.BandedMMSEEqualizer, "call"),
        (afdm.Detector, "__call__"),
        (afdm.Estimator, "call"),
        (afdm.ADC, "call"),
        (afdm.Demapper, "call"),
        (afdm.LDPC5GDecoder, "call"),
        (afdm.DoublySelectiveChannel, "call"),
        (afdm.DoublySelectiveChannel, "build"),
        (afdm.Link, "__call__"),
        (afdm.Link, "train_step"),
        (afdm.OFDMSlot, "__call__"),
    ],
)
def test_an_override_that_a_link_would_skip_is_refused(base, method):
    own = {method: lambda self, *args: None}
    for bases, members in [((base,), own), ((type("Mixin", (), own), base), {})]:
        with pytest.raises(TypeError, match=f"Mine overrides .*{method}"):
            type("Mine", bases, members)
