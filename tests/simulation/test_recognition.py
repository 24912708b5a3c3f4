"""A checkpoint knows its link by its config, its code, the values it reads, and one batch."""

import os
import types

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from support import AWGN, measure, output_of, small, start_python

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
FRAME, PATHS = small()
MMSE = afdm.BandedMMSEEqualizer(FRAME)


@pytest.fixture
def run(tmp_path):
    options = {"batch_size": 32, "graph_mode": None, "checkpoint": tmp_path / "c.json"}
    return lambda link, frames=32: measure(link, [-5, 40], frames, **options)


def affine(gain, offset):
    return afdm.Link(FRAME, PATHS, tx_front_end=lambda s: gain * s + offset)


def at_high_snr(factor):
    return afdm.Link(FRAME, PATHS, lambda r, h, no: MMSE(r, h, tf.maximum(no, factor * 0.02)))


def quantised(bits):
    """A function around a link has no config at all."""
    link = afdm.Link(FRAME, PATHS, rx_front_end=afdm.ADC(bits))
    return lambda batch_size, ebno_db: link(batch_size, ebno_db)


def on_cdl(speed=10.0, bits=7):
    array = AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
    model = CDL("D", 100e-9, 3.5e9, array, array, "uplink", min_speed=speed)
    frame = afdm.Frame(afdm.AFDM(128, max_doppler=1), "zp", 24)
    return afdm.Link(frame, model, rx_front_end=afdm.ADC(bits))


def from_source(source, **values):
    """A link whose front end is ``part``, as this source defines it. No batch shows ``rarely``."""
    names = {"__name__": "__main__", "afdm": afdm, "tf": tf, "np": np, "keras": keras} | values
    exec(f"def rarely(r, level):\n return tf.where(abs(r) > level, 0 * r, r)\n{source}", names)
    return afdm.Link(FRAME, PATHS, rx_front_end=names["part"])


def module_with(level):
    module = types.ModuleType("helpers")
    exec(f"def level(): return {level}", vars(module))
    return module


#: Each source is run with 1000 and with 2000 in place of ``LEVEL``.
EDITS = {
    "constant": "def part(r): return rarely(r, LEVEL)",
    "helper": "def level(): return LEVEL\ndef part(r): return rarely(r, level())",
    "global": "size = LEVEL\npart = lambda r: rarely(r, size)",
    "default": "def part(r, level=LEVEL): return rarely(r, level)",
    "partial": "import functools\npart = functools.partial(rarely, level=LEVEL)",
    "array": "x = np.ones(10**5); x[77] = LEVEL\npart = lambda r: rarely(r, x.max())",
    "list": "x = [1] * 5000; x[77] = LEVEL\npart = lambda r: rarely(r, max(x))",
    "set": "x = {1, LEVEL}\npart = lambda r: rarely(r, max(x))",
    "tensor": "x = tf.constant(LEVEL.0)\npart = lambda r: rarely(r, x)",
    "variable": "x = tf.Variable(LEVEL.0)\npart = lambda r: rarely(r, x)",
    "fraction": "from fractions import *\nx = Fraction(LEVEL)\npart = lambda r: rarely(r, int(x))",
    "spline": (
        "from scipy.interpolate import CubicSpline\nx = CubicSpline([0, 1], [0, LEVEL])\n"
        "part = lambda r: rarely(r, float(x(1)))"
    ),
    "cached": (
        "import functools\n@functools.cache\ndef level(): return LEVEL\n"
        "part = lambda r: rarely(r, level())"
    ),
    "tf.function": "part = tf.function(lambda r: rarely(r, LEVEL), autograph=False)",
    "module": "helpers = module_with(LEVEL)\npart = lambda r: rarely(r, helpers.level())",
    "module as a value": (
        "helpers = module_with(LEVEL)\ndef read(m): return m.level()\n"
        "part = lambda r: rarely(r, read(helpers))"
    ),
    "globals": "size = LEVEL\npart = lambda r: rarely(r, globals()['size'])",
    "dispatch": (
        "import functools\nf = functools.singledispatch(abs)\nf.register(int, lambda x: LEVEL)\n"
        "part = lambda r: rarely(r, f(1))"
    ),
    "default factory": (
        "import collections\nd = collections.defaultdict(lambda: LEVEL)\n"
        "part = lambda r: rarely(r, d.default_factory())"
    ),
    "beside a counter": (
        "x = np.array([0, LEVEL])\ndef part(r):\n x[0] += 1\n return rarely(r, float(x[1]))"
    ),
    "named tuple": (
        "import typing\nclass A(typing.NamedTuple):\n x: int\n"
        " def run(self, r): return rarely(r, LEVEL)\npart = A(1).run"
    ),
    "imported": "level = module_with(LEVEL).level\npart = lambda r: rarely(r, level())",
    "slots": (
        "class A:\n __slots__ = ['level']\n def __call__(self, r): return rarely(r, self.level)\n"
        "part = A(); part.level = LEVEL"
    ),
    "class attribute": (
        "class A(afdm.FrontEnd):\n _LEVEL = LEVEL\n"
        " def apply(self, r): return rarely(r, self._LEVEL)\npart = A()"
    ).replace("_LEVEL", "_most"),
    "property": (
        "class A(afdm.FrontEnd):\n @property\n def level(self): return LEVEL\n"
        " def apply(self, r): return rarely(r, self.level)\npart = A()"
    ),
    "static method": (
        "class A(afdm.FrontEnd):\n @staticmethod\n def level(): return LEVEL\n"
        " def apply(self, r): return rarely(r, self.level())\npart = A()"
    ),
    "overridden method": (
        "class A(afdm.FrontEnd):\n def apply(self, r): return rarely(r, LEVEL)\n"
        "class B(A):\n def apply(self, r): return super().apply(r)\npart = B()"
    ),
    "Keras layer": (
        "class A(keras.layers.Layer):\n def call(self, r): return rarely(r, self.shape)\n"
        "part = A(autocast=False); part.shape = LEVEL"
    ),
    "functional model": (
        "x = keras.Input([]); model = keras.Model(x, keras.ops.clip(x, 0, LEVEL))\n"
        "part = lambda r: rarely(r, model(tf.constant([1e4])))"
    ),
    "changed by the constructor": (
        "class A(afdm.Clipper):\n def __init__(self, settings):\n  super().__init__(0)\n"
        "  self.ratio_db = settings / 50; self.settings = self.options = {}\npart = A(LEVEL)"
    ),
    "Lambda": (
        "size = LEVEL\npart = keras.layers.Lambda(lambda r: rarely(r, size), autocast=False)"
    ),
    "our layer": "x = afdm.Clipper(LEVEL / 50)\npart = lambda r: x(r)",
}


@pytest.mark.parametrize("source", EDITS.values(), ids=EDITS)
def test_an_edit_that_no_batch_shows_is_refused(source, run):
    def build(level):
        return from_source(source.replace("LEVEL", str(level)), module_with=module_with)

    run(build(1000))
    with pytest.raises(afdm.CheckpointError, match="another configuration: .*rx_front_end"):
        run(build(2000))
    assert run(build(1000), 64).num_frames.tolist() == [64, 64]


@pytest.mark.parametrize(
    ("build", "first", "second", "cause"),
    [
        (affine, (1, 0), (1.0001, 0), "gain is 1 in the file, but 1.0001 now"),
        (at_high_snr, (1,), (2,), "equalizer.factor is 1"),
        (quantised, (9,), (10,), "rx_front_end.0.num_bits is 9"),
        (on_cdl, (10.0, 7), (10.0, 8), "0.num_bits is 7"),
        (on_cdl, (10.0,), (10.01,), "speed"),
    ],
)
def test_a_change_is_refused_by_its_place(build, first, second, cause, run):
    run(build(*first))
    with pytest.raises(afdm.CheckpointError, match=cause):
        run(build(*second))
    assert run(build(*first), 64).num_frames.tolist() == [64, 64]


def test_a_loaded_link_goes_on_where_the_built_one_stopped(run, tmp_path):
    encoder, equalizer = afdm.LDPC5GEncoder(60, 128), afdm.EPEqualizer(small()[0], 4, 2)
    link = afdm.Link(FRAME, PATHS, equalizer, None, encoder, afdm.LDPC5GDecoder(encoder))
    run(link)
    link.save(tmp_path / "link.keras")
    assert run(keras.models.load_model(tmp_path / "link.keras"), 64).num_frames[0] == 64


def test_comments_docstrings_and_unused_names_do_not_count(run):
    run(from_source("def part(r): return rarely(r, r.shape[-1] * 99)", shape=1))
    edited = '\n# A note.\ndef part(r):\n """Clip."""\n return rarely(r, r.shape[-1] * 99)'
    assert run(from_source(edited, shape=2), 64).num_frames[0] == 64


def test_what_the_calls_themselves_change_does_not_count(run):
    source = (
        "state = {'calls': 0, 'level': LEVEL}; log = []\n"
        "def part(r):\n state['calls'] += 1; log.append(r)\n return rarely(r, state['level'])"
    )
    link = from_source(source, LEVEL=1000)
    run(link)
    assert run(link, 64).num_frames[0] == 64
    assert run(from_source(source, LEVEL=1000), 96).num_frames[0] == 96
    with pytest.raises(afdm.CheckpointError, match="level is 1000"):
        run(from_source(source, LEVEL=2000), 128)


def test_a_counter_that_the_seeded_batch_does_not_move(run):
    counted = []

    def equalizer(r, h, no):
        counted.extend([1] * (float(no) < 0.01))
        return MMSE(r, h, no)

    link = afdm.Link(FRAME, PATHS, equalizer)
    run(link)
    assert counted
    assert run(link, 64).num_frames[1] == 64


def test_a_file_that_the_code_reads_shows_in_the_seeded_batch(run, tmp_path):
    path = tmp_path / "gain.txt"
    path.write_text("1.0")
    link = afdm.Link(FRAME, PATHS, tx_front_end=lambda s: s * float(path.read_text()))
    run(link)
    path.write_text("0.9")
    with pytest.raises(afdm.CheckpointError, match="a seeded batch"):
        run(link, 64)


def test_a_description_overrules_the_code(tmp_path):
    options = {"graph_mode": None, "checkpoint": tmp_path / "c.json", "description": "first"}
    measure(affine(1, 0), [0], 32, 32, **options)
    assert measure(affine(1.0, 0.0), [0], 64, 32, **options).num_frames[0] == 64
    with pytest.raises(afdm.CheckpointError, match="description"):
        measure(affine(1, 0), [0], 96, 32, **options | {"description": "second"})


def test_the_file_holds_no_text_that_the_code_captures(run, tmp_path):
    run(from_source("part = lambda r: r * len(token) / key", token="hunter2", key=987654321))
    text = (tmp_path / "c.json").read_text()
    assert "token" in text
    assert "hunter2" not in text
    assert "987654321" not in text


def test_another_process_resumes(tmp_path):
    code = f"""
import keras, sionna_afdm as afdm, tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from simulation.test_recognition import measure, on_cdl
encoder, kinds = LDPC5GEncoder(100, 256), {{"a", "b", "c"}}
decoder, net = LDPC5GDecoder(encoder, num_iter=2), keras.Sequential([keras.layers.Dense(1)])
net.build([1, 1]); net.set_weights([tf.ones([1, 1]), tf.zeros([1])])
class Mine(afdm.FrontEnd):
    def apply(self, x):
        gain = net(config.tf_rng.uniform([1, 1], 0.9, 1.0)) * len(kinds)
        return x * tf.cast(gain, x.dtype)
link = on_cdl().replace(encoder=encoder, decoder=lambda x: decoder(x), tx_front_end=Mine())
options = dict(graph_mode=None, checkpoint={str(tmp_path / "c.json")!r})
print(measure(link, [0], FRAMES, 8, **options).num_frames)
"""
    for frames in (8, 16):
        assert output_of(start_python(code.replace("FRAMES", str(frames)))) == f"[{frames}]\n"


@pytest.mark.slow
@pytest.mark.seconds(15)
@pytest.mark.parametrize("csi", ["perfect", "refined"])
def test_the_other_kernels_round_differently_but_resume(csi, run):
    waveform = afdm.AFDM(64, max_doppler=1, doppler_margin=1)
    frame, paths = small("cpp", waveform, pilots=afdm.EmbeddedPilots(3, 1.0))
    encoder = afdm.LDPC5GEncoder(60, 120)
    parts = afdm.EPEqualizer(frame, 4), 4, encoder, afdm.LDPC5GDecoder(encoder)
    link = afdm.Link(frame, paths, *parts, csi=csi, rx_front_end=[lambda r: r, afdm.ADC(6)])
    run(link)
    with afdm.use_backend("portable"):
        assert run(link, 64).num_frames[0] == 64


def test_a_link_whose_batch_cannot_be_repeated_is_known_by_its_code(run):
    def noisy(r):
        return r + np.frombuffer(os.urandom(36), np.uint8) / 100

    def build(gain):
        return afdm.Link(FRAME, PATHS, tx_front_end=lambda s: gain * s, rx_front_end=noisy)

    run(build(1))
    assert run(build(1), 64).num_frames[0] == 64
    with pytest.raises(afdm.CheckpointError, match="tx_front_end"):
        run(build(2), 96)


def test_a_decoder_that_differs_only_in_the_waterfall(tmp_path):
    encoder = afdm.LDPC5GEncoder(256, 512)

    def run(num_iter):
        decoder = afdm.LDPC5GDecoder(encoder, num_iter=num_iter)
        link = afdm.Link(FRAME, AWGN, None, 2, encoder, lambda llr: decoder(llr))
        measure(link, [-8, 2, 8], 128, 128, graph_mode=None, checkpoint=tmp_path / "c.json")

    run(20)
    with pytest.raises(afdm.CheckpointError, match="another configuration"):
        run(4)
