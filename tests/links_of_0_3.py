"""Models with every class that release 0.3 could save. That release wrote ``stored/0.3``.

``outputs.npz`` has the weights of each model, which were moved away from their initial values, and
what ``outputs`` returned for it. Each checkpoint has 128 frames at 0 and 10 dB.
"""

import keras
import numpy as np
import tensorflow as tf
from links_of_0_2 import FRAME, PATHS, Cautious, Shrunk, Tilt, uncounted
from scipy.stats import unitary_group
from sionna.phy import config, mapping
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import conv, interleaving
from support import small

import sionna_afdm as afdm

own = keras.saving.register_keras_serializable("release_0_3")
PULSE = afdm.RaisedCosine(0.5, 1)


@own
def reverse(x):
    return x[..., ::-1]


@own
def first_is_a_pilot(waveform, num_tx_ant):
    return 4 * np.eye(1, waveform.num_subcarriers), np.arange(8, waveform.num_subcarriers)


@own
class Echo(afdm.ChannelModel):
    """A model with a weight."""

    max_delay, mean_power = 1, 1.0

    def __init__(self):
        self.level = keras.Variable(0.5)

    def draw_taps(self, frame, batch_size):
        taps = tf.complex(tf.stack([1.0, 1 * self.level]), 0.0)
        return tf.broadcast_to(taps, [batch_size, *frame.antenna_shape, 1, 2])


@own
class Lopsided(afdm.Modulation):
    """A modulation with a weight."""

    bits_per_group = 1

    def __init__(self):
        self.shift = keras.Variable(0.1)

    def map_groups(self, bits):
        return tf.complex(1 - 2 * bits, self.shift + 0 * bits)


@own
class Twice(afdm.Code):
    """A code with a weight."""

    k, n = 16, 32

    def __init__(self):
        self.trust = keras.Variable(0.8)

    def encode_words(self, bits):
        return tf.tile(bits, [1, 2])

    def decode_words(self, llr):
        return llr[:, :16] + self.trust * llr[:, 16:]


@own
class Shelf(keras.Model):
    """Holds layers that are not models, so that a file can hold them."""

    def __init__(self, items, **kwargs):
        super().__init__(**kwargs)
        self.items, self.built = list(items), True

    def get_config(self):
        return {"items": [keras.saving.serialize_keras_object(x) for x in self.items]}

    @classmethod
    def from_config(cls, config):
        return cls(map(keras.saving.deserialize_keras_object, config["items"]))


def ldpc(k=20, n=48):
    encoder = afdm.LDPC5GEncoder(k, n)
    return {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder, num_iter=7)}


def trained():
    """A weight in each place that a link can train."""
    frame = small(waveform=afdm.AFDM(32, max_doppler=1, trainable=True))[0]
    points = afdm.TrainableConstellation(mapping.qam(4))
    stages = {"guard": keras.Sequential([afdm.ZeroPadder(frame), Tilt(1.0)])}
    ends = {"tx_front_end": [Tilt(0.9), Tilt(1.1)], "rx_front_end": [Tilt(0.8), afdm.Clipper(9)]}
    equalizer = afdm.EPEqualizer(frame, 4, 2, constellation=points)
    return afdm.Link(frame, Echo(), equalizer, csi=Shrunk(0.9), stages=stages, **ends)


def own_parts():
    ends = {"tx_front_end": Tilt(0.7), "rx_front_end": Tilt(1.3), "distortion": "known"}
    return afdm.Link(FRAME, PATHS, Cautious(2.0), modulation=Lopsided(), code=Twice(), **ends)


def users():
    frame = FRAME.with_antennas(2, 2)
    uplink = afdm.Uplink(frame, [Echo(), PATHS], [0, -2])
    channel = afdm.DoublySelectiveChannel(frame, uplink)
    noise = afdm.PhaseNoise(frame, mask={1e4: -90, 1e5: -110})
    return afdm.Link(frame, channel, tx_front_end=noise, per_stream=True, **ldpc(40, 100))


def estimated():
    waveform, pilots = afdm.AFDM(64, max_doppler=1, doppler_margin=1), afdm.EmbeddedPilots(3, 1.0)
    frame, paths = small("cpp", waveform, pilots=pilots)
    channel = afdm.DoublySelectiveChannel(frame, paths, continuous=True, normalize=True)
    stages = {"inserter": keras.Sequential([afdm.PilotInserter(frame), Tilt(1.0)])}
    return afdm.Link(frame, channel, csi="refined", stages=stages, **ldpc())


def superimposed():
    frame = small("cp", afdm.OCDM(32), pilots=afdm.SuperimposedPilots(3, 0.1, 0.5))[0]
    return afdm.Link(frame, afdm.RandomPaths(2, 3, 0.1), csi="refined", **ldpc())


def blocks():
    waveform = afdm.BlockWaveform(afdm.OFDM(16), 3)
    options = {"num_blocks": 3, "bandwidth": 1e6, "pilots": afdm.BlockPilots(2, 0.05, [0])}
    frame = afdm.Frame(waveform, "cp", 4, **options)
    model = afdm.FixedPaths([1, 0.3j], [0, 1], [0.01, 0])
    code = {"code": afdm.TransportBlock(10, 32), "rv": (0, 2)}
    return afdm.Link(frame, model, afdm.OneTapEqualizer(frame), csi="estimated", **code)


def index():
    frame = small(phases=afdm.ChirpPhases(2))[0]
    groups = afdm.IndexModulation(4, 2, 2)
    return afdm.Link(frame, PATHS, afdm.EPEqualizer(frame, num_iter=2, modulation=groups))


def convolutional():
    frame = afdm.Frame(afdm.DFTsOFDM(32, 8), "cp", 16)
    encoder = conv.ConvEncoder(rate=1 / 2, constraint_length=3, terminate=True)
    code = encoder, conv.ViterbiDecoder(encoder=encoder)
    order = interleaving.RandomInterleaver(3)
    model = TDL("A", 1e-7, 3e9, min_speed=9.0)
    options = {"num_info_bits": 14, "interleaver": order, "precision": "double"}
    return afdm.Link(frame, model, afdm.ZFEqualizer(frame), 2, *code, **options)


def receiving(waveform, kind, *arguments, **options):
    frame = afdm.Frame(waveform, "zp", 4, **options)
    taps = afdm.FixedTaps(np.array([[[1, 0.4j]], [[0.5, -0.8]]]) / 1.01)
    return afdm.Link(frame, taps, kind(frame, *arguments), csi=afdm.NoisyCSI(frame, 1e-3))


def slot():
    grid = {"fft_size": 16, "cyclic_prefix_length": 4, "pilot_symbols": [1, 5]}
    points = afdm.TrainableConstellation(mapping.qam(2))
    options = {"constellation": points, "tx_front_end": Tilt(0.9), "rx_front_end": Tilt(1.1)}
    frame = afdm.Frame(afdm.OFDM(128), "zp", 12)
    return afdm.OFDMSlot(frame, Echo(), **grid, **options, **ldpc(60, 150))


def layers():
    """The layers that no link above holds."""
    sending = afdm.PulseShaper(PULSE, 2), afdm.RappAmplifier(3), afdm.MatchedFilter(PULSE, 2)
    offsets = afdm.FrequencyOffset(FRAME, 0.02), afdm.TimingOffset(0.5), afdm.IQImbalance(1, 3)
    others = afdm.ADC(3), afdm.GuardRemover(FRAME), afdm.AFDMDemodulator(FRAME)
    demapper = afdm.SionnaLayer(interleaving.RowColumnInterleaver(4))
    return keras.Sequential([keras.Input([36]), *sending, *offsets, *others, demapper])


def others():
    pilots = afdm.Pilots.from_function(first_is_a_pilot, 1, 0.0)
    frames = small(pilots=pilots)[0], small(pilots=afdm.SparsePilots(1, 0.0))[0]
    sent = [kind(x) for x in frames for kind in (afdm.PilotInserter, afdm.DataExtractor)]
    mapper = afdm.Mapper("qam", 4), afdm.Demapper("maxlog", "qam", 4)
    prefixer, selector = afdm.Prefixer(small("cp")[0]), afdm.PhaseSelector(index().frame)
    radar = afdm.sensing.PathEstimator(FRAME, 1, max_delay=2, max_doppler=1)
    return Shelf([*sent, *mapper, prefixer, selector, radar])


REVERSED = afdm.Waveform.from_functions(32, reverse, reverse)
UNITARY = afdm.UnitaryWaveform(unitary_group.rvs(4, random_state=0))
LINKS = {
    "trained": trained,
    "own_parts": own_parts,
    "users": users,
    "estimated": estimated,
    "superimposed": superimposed,
    "blocks": blocks,
    "index": index,
    "convolutional": convolutional,
    "dense": lambda: receiving(REVERSED, afdm.DenseMMSEEqualizer),
    "mrc": lambda: receiving(afdm.SingleCarrier(32), afdm.MRCTDEqualizer, 5),
    "ml": lambda: receiving(UNITARY, afdm.MLDetector, 2),
    "k_best": lambda: receiving(afdm.OFDM(8), afdm.KBestDetector, 2, 4),
    "messages": lambda: receiving(afdm.OTFS(8, 4), afdm.MessagePassingDetector, 2, 10),
}
#: The links whose transmitter, channel and receiver are also stored without the link.
HALVED = ["trained", "own_parts", "users", "estimated", "blocks", "index", "convolutional"]


def halves(link):
    return Shelf([link.transmitter, link.channel, link.receiver])


MODELS = LINKS | {f"halves_{name}": lambda name=name: halves(LINKS[name]()) for name in HALVED}
MODELS |= {"slot": lambda: Shelf([slot()]), "layers": layers, "others": others}


def through(transmitter, channel, receiver, shape):
    """The sent samples, the LLRs and the decisions, for fixed bits and a fixed seed."""
    config.seed = 9
    s, phases = transmitter(np.random.default_rng(0).integers(0, 2, shape), return_phases=True)
    r, h = channel(s, 0.2)
    return [s, *(receiver(r, h, 0.2, soft, phases=phases) for soft in (True, False))]


def outputs(name, model, shape):
    """What a model computes. ``shape`` is that of the bits of two blocks."""
    if name in LINKS:
        return through(model.transmitter, model.channel, model.receiver, shape)
    if name.startswith("halves"):
        return through(*model.items, shape)
    config.seed = 9
    if name == "slot":
        # That release counted the mean energy of the pilots' prefixes, and not the true one.
        (link,) = model.items
        of_prefixes = 10 * np.log10(link.signal_path.scheme.frame.energy / 140)
        return [link(2, uncounted(link, 5.0) + of_prefixes, soft=True)[1]]
    return [model(np.exp(1j * np.arange(72.0).reshape(2, 36) ** 2))] if name == "layers" else []
