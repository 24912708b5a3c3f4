"""Links as users wrote them for release 0.2, whose checkpoints and models are in ``stored``."""

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.interleaving import RandomInterleaver, RowColumnInterleaver
from support import measure, small

import sionna_afdm as afdm

FRAME, PATHS = small()


@keras.saving.register_keras_serializable("release_0_2")
class Tilt(keras.layers.Layer):
    """A front end or a stage, with a weight."""

    def __init__(self, start=1.0, **kwargs):
        super().__init__(**kwargs | {"autocast": False})
        self.start = start

    def build(self):
        self.gain = self.add_weight((), keras.initializers.Constant(self.start))

    def call(self, s):
        return s * tf.complex(self.gain, 0.1)

    def get_config(self):
        return {"start": self.start}


@keras.saving.register_keras_serializable("release_0_2")
class Cautious(Tilt):
    """A receiver that overstates the noise by its weight."""

    def __init__(self, start=1.0, **kwargs):
        super().__init__(start, **kwargs)
        self.mmse = afdm.BandedMMSEEqualizer(FRAME)

    def call(self, r, h, no):
        return self.mmse(r, h, no * self.gain)


@keras.saving.register_keras_serializable("release_0_2")
class Shrunk(Tilt):
    """An estimator."""

    def call(self, r, no, h):
        return h * tf.complex(self.gain, 0.0)


class TwoRays(afdm.ChannelModel):
    def __init__(self):
        self.first, self.second = np.random.default_rng(1), np.random.default_rng(2)

    def draw_taps(self, frame, batch_size):
        parts = self.first.normal(size=(int(batch_size), 1, 2, 2)) @ [0.5, 0.5j]
        return parts * np.exp(1j * self.second.random(2))


def with_functions(level=0.1):
    mmse = afdm.BandedMMSEEqualizer(FRAME)

    def impulses(r):
        is_hit = config.tf_rng.uniform(tf.shape(r)) < 0.01
        return r + tf.where(is_hit, tf.complex(level, 0.0), 0j)

    return afdm.Link(
        FRAME,
        PATHS,
        lambda r, h, no: mmse(r, h, 2 * no),
        encoder=lambda bits: tf.tile(bits, [1, 2]),
        decoder=lambda llr: llr[:, :32] + llr[:, 32:],
        num_info_bits=32,
        csi=lambda r, no, h: h[..., :1, :] + 0 * h,
        rx_front_end=impulses,
    )


def with_layers():
    ends = {"tx_front_end": [Tilt(0.9), Tilt(1.2)], "rx_front_end": Tilt(0.8)}
    return afdm.Link(FRAME, PATHS, Cautious(3.0), csi=Shrunk(0.7), **ends)


def with_stages():
    modulator = keras.Sequential([afdm.AFDMModulator(FRAME), afdm.IQImbalance(1, 5)])
    stages = {"modulator": modulator, "demapper": afdm.Demapper("maxlog", "qam", 4)}
    return afdm.Link(FRAME, PATHS, None, 4, stages=stages)


def with_antennas():
    frame, encoder = FRAME.with_antennas(2, 2), afdm.LDPC5GEncoder(40, 100)
    users = afdm.Uplink(frame, [PATHS, afdm.RayleighPaths([0, 2], max_doppler=0.5)], [0, -3])
    code = encoder, afdm.LDPC5GDecoder(encoder)
    options = {"per_stream": True, "num_turbo_iter": 2}
    return afdm.Link(frame, users, afdm.EPEqualizer(frame, 2, 2), 2, *code, **options)


def with_pilots():
    waveform, pilots = afdm.AFDM(64, max_doppler=1, doppler_margin=1), afdm.EmbeddedPilots(3, 1.0)
    return afdm.Link(*small("cpp", waveform, pilots=pilots), csi="refined")


def with_front_ends():
    pulse = afdm.RaisedCosine(0.5, 4)
    sending = [afdm.PulseShaper(pulse, 2), afdm.RappAmplifier(3), afdm.MatchedFilter(pulse, 2)]
    receiving = [afdm.FrequencyOffset(FRAME, 0.02), afdm.PhaseNoise(FRAME, 50), afdm.ADC(5)]
    return afdm.Link(FRAME, PATHS, tx_front_end=sending, rx_front_end=receiving)


def on_cdl():
    array = AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
    model = CDL("D", 100e-9, 3.5e9, array, array, "uplink", min_speed=10.0)
    return afdm.Link(afdm.Frame(afdm.AFDM(128, max_doppler=1), "zp", 24), model)


def slot():
    frame, encoder = afdm.Frame(afdm.OFDM(128), "zp", 12), afdm.LDPC5GEncoder(60, 150)
    grid = {"fft_size": 16, "cyclic_prefix_length": 4, "pilot_symbols": [1, 5]}
    model = afdm.RayleighPaths([0, 2], max_doppler=0.2)
    return afdm.OFDMSlot(frame, model, 2, encoder, afdm.LDPC5GDecoder(encoder), **grid)


def with_unused_extractor():
    """Release 0.2 ran this inserter, but not its extractor."""
    stages = {
        name: afdm.SionnaLayer(RowColumnInterleaver(8, inverse=name == "extractor"))
        for name in ("inserter", "extractor")
    }
    return afdm.Link(FRAME, PATHS, stages=stages)


def halves():
    """A functional model around the two ends of a link."""
    encoder = afdm.LDPC5GEncoder(32, 64)
    points = afdm.TrainableConstellation([1 + 1j, 1 - 0.5j, -1 + 1j, -1 - 1j])
    code = encoder, afdm.LDPC5GDecoder(encoder)
    link = afdm.Link(FRAME, PATHS, None, None, *code, constellation=points, tx_front_end=Tilt(0.9))
    bits, no = keras.Input([32]), keras.Input([])
    r, h = link.channel(link.transmitter(bits), no)
    return keras.Model([bits, no], link.receiver(r, h, no, soft=True))


SAVED = {
    "layers": with_layers,
    "stages": with_stages,
    "antennas": with_antennas,
    "pilots": with_pilots,
    "front_ends": with_front_ends,
}
SWEPT = SAVED | {
    "functions": with_functions,
    "numpy": lambda: afdm.Link(FRAME, TwoRays()),
    "cdl": on_cdl,
    "slot": slot,
}


def on_a_line_of_sight(tx=2):
    frame = FRAME.with_antennas(tx, 2)
    return afdm.Link(frame, afdm.RayleighPaths([0, 1], max_doppler=0.5, k_factor_db=6))


def on_an_uplink(powers_db=(0, 0), normalize=False, front_end=None):
    frame = FRAME.with_antennas(2, 2)
    users = afdm.Uplink(frame, [PATHS, PATHS], powers_db)
    channel = afdm.DoublySelectiveChannel(frame, users, normalize=normalize)
    return afdm.Link(frame, channel, tx_front_end=front_end and front_end(frame, 100))


def on_fixed_paths(second_delay):
    paths = afdm.FixedPaths([1, -0.5], [0, second_delay], [0.1, 0.2])
    return afdm.Link(FRAME, afdm.DoublySelectiveChannel(FRAME, paths, normalize="mean"))


def still_slot(delay):
    grid = {"fft_size": 16, "cyclic_prefix_length": 4, "pilot_symbols": [1, 5]}
    model = afdm.RayleighPaths([delay, delay + 2], max_doppler=0)
    return afdm.OFDMSlot(afdm.Frame(afdm.OFDM(128), "zp", 12), model, 4, **grid)


def with_rounds(is_shared):
    encoder, order = afdm.LDPC5GEncoder(32, 64), RandomInterleaver(1, keep_batch_constant=is_shared)
    parts = afdm.EPEqualizer(FRAME, 2, 2), 2, encoder, afdm.LDPC5GDecoder(encoder)
    return afdm.Link(FRAME, PATHS, *parts, interleaver=order, num_turbo_iter=2)


#: The links whose results were corrected since, each with the words of its refusal.
CORRECTED = {
    "extractor": (with_unused_extractor, "extractor"),
    "front_ends": (SWEPT.pop("front_ends"), "gain control"),
    "slot": (SWEPT.pop("slot"), "interference"),
    "late_slot": (lambda: still_slot(5), "last symbol"),
    "line_of_sight": (on_a_line_of_sight, "plane wave"),
    "unequal_users": (lambda: on_an_uplink([0, -6], "mean"), "each user"),
    "normalised_users": (lambda: on_an_uplink(normalize=True), "each user"),
    "oscillators": (lambda: on_an_uplink(front_end=afdm.PhaseNoise), "oscillator"),
    "close_paths": (lambda: on_fixed_paths(0), "mean power"),
    "rounds_by_word": (lambda: with_rounds(False), "interleaver"),
}
# Their nearest neighbours that no correction touches.
SWEPT |= {
    "adc_and_prefix": lambda: afdm.Link(*small("cpp"), rx_front_end=afdm.ADC(3)),
    "still_slot": lambda: still_slot(0),
    "one_line_of_sight": lambda: on_a_line_of_sight(1),
    "equal_users": lambda: on_an_uplink(normalize="mean"),
    "one_oscillator": lambda: afdm.Link(FRAME, PATHS, rx_front_end=afdm.PhaseNoise(FRAME, 100)),
    "distinct_paths": lambda: on_fixed_paths(1),
    "shared_rounds": lambda: with_rounds(True),
}


def run(link, frames, **options):
    return measure(link, [0, 10], frames, 64, seed=3, **options)


def seeded_llrs(model):
    """The first LLRs of a link, or of ``halves``."""
    config.seed = 9
    if isinstance(model, afdm.Link):
        return np.ravel(model(2, 5.0, soft=True)[1])[:24]
    return np.ravel(model([np.eye(2, 32), np.full(2, 0.2)]))[:24]
