"""The users' classes in the models of ``stored/0.2``, and the links that were corrected since."""

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config
from support import small

import sionna_afdm as afdm
from sionna_afdm.link.layout import random_bits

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


def with_front_ends():
    pulse = afdm.RaisedCosine(0.5, 4)
    sending = [afdm.PulseShaper(pulse, 2), afdm.RappAmplifier(3), afdm.MatchedFilter(pulse, 2)]
    receiving = [afdm.FrequencyOffset(FRAME, 0.02), afdm.PhaseNoise(FRAME, 50), afdm.ADC(5)]
    return afdm.Link(FRAME, PATHS, tx_front_end=sending, rx_front_end=receiving)


def uncounted(link, ebno_db):
    """Today's Eb/N0 for the noise of a release that did not count the energy that parts add."""
    return ebno_db + 10 * np.log10(float(link.ebnodb2no(0.0) / link._nominal_no(0.0)))


def seeded_llrs(model):
    """The first LLRs of a link, or of the model ``halves``, with that release's order of draws."""
    config.seed = 9
    if not isinstance(model, afdm.Link):
        return np.ravel(model([np.eye(2, 32), np.full(2, 0.2)]))[:24]
    layout, no = model.transmitter.layout, model.ebnodb2no(uncounted(model, 5.0))
    bits = random_bits(2 * layout.words_per_block, model.num_info_bits, tf.float32)
    s = model.transmitter(tf.reshape(bits, [2, *layout.word_shape, -1]))
    return np.ravel(model.receiver(*model.channel(s, no), no, soft=True))[:24]
