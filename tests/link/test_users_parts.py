"""The contracts of receivers, channel models, estimators and front ends."""

import random
import threading

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import sim_ber
from support import AWGN, assert_agrees, measure, small, xla

import sionna_afdm as afdm

FRAME, PATHS = small()
MMSE = afdm.BandedMMSEEqualizer(FRAME)


class Flat(afdm.ChannelModel):
    def __init__(self, generator):
        self.generator = generator

    def draw_taps(self, frame, batch_size):
        parts = self.generator().normal(size=(2, int(batch_size), 1, 1))
        return (parts[0] + 1j * parts[1]) / np.sqrt(2)


@keras.saving.register_keras_serializable("tests")
class Gain(keras.layers.Layer):
    """A receiver that returns the MMSE's LLRs times a weight."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.mmse, self.demapper = afdm.BandedMMSEEqualizer(FRAME), afdm.Demapper("app", "qam", 2)

    def build(self):
        self.gain = self.add_weight((), keras.initializers.Constant(-0.5))

    def call(self, r, h, no):
        return self.gain * self.demapper(*self.mmse(r, h, no))


def test_the_two_ends_work_alone():
    encoder = afdm.LDPC5GEncoder(50, 150)
    link = afdm.Link(FRAME, PATHS, None, 2, encoder, afdm.LDPC5GDecoder(encoder))
    b = np.random.default_rng(0).integers(0, 2, (2, 3, 50))
    s = np.asarray(link.transmitter(b))
    assert s.shape == (2, 3, 3, 36)
    r, h = 1j * np.roll(s, 1, -1), np.tile([0, 1j], (36, 1))
    np.testing.assert_array_equal(link.receiver(r, h, 0.01), b)
    np.testing.assert_array_equal(link.receiver(r, h, 0.01, soft=True) > 0, encoder(b) > 0)


@pytest.mark.ci
def test_receivers_of_each_form_give_the_same_counts():
    demapper = afdm.Demapper("app", "qam", 2)
    receivers = [
        (MMSE, "xla"),
        (lambda r, h, no: demapper(*MMSE(r, h, no)), "xla"),
        (lambda r, h, no: [np.asarray(x) for x in MMSE(r, h, no)], None),
    ]
    links = [afdm.Link(FRAME, PATHS, receiver) for receiver, _ in receivers]
    assert [measure(x, [5], 8, 8).run["graph_mode"] for x in links] == [x for _, x in receivers]
    assert len({measure(x, [5], 64, 64, graph_mode=None).bit_errors[0] for x in links}) == 1


def test_a_receiver_gets_only_what_it_takes():
    seen = []

    def plain(r, h, no):
        return MMSE(r, h, no)

    def informed(r, h, no, err_var=None):
        seen.append(float(np.mean(err_var)))
        return MMSE(r, h, no, err_var)

    for receiver in (plain, informed):
        afdm.Link(FRAME, PATHS, receiver, csi=afdm.NoisyCSI(FRAME, 0.25))(2, 5.0)
    assert seen == [pytest.approx(0.25)]


@pytest.mark.parametrize(
    ("part", "contract"),
    [
        ({"equalizer": lambda r, h, no: (r, no)}, "a receiver"),
        ({"equalizer": lambda r, h, no: MMSE(r, h, no)[0]}, "a receiver"),
        ({"equalizer": lambda r, h, no: None}, "a receiver"),
        ({"csi": lambda r, no: r}, "an estimator"),
        ({"tx_front_end": lambda s: s[..., 1:]}, "a front end"),
        ({"rx_front_end": tf.abs}, "a front end"),
    ],
)
def test_a_wrong_output_hears_the_contract(part, contract):
    with pytest.raises((TypeError, ValueError), match=f"contract of {contract}"):
        afdm.Link(FRAME, PATHS, **part)(2, 5.0)


@pytest.mark.parametrize("generator", [lambda: np.random, lambda: config.np_rng])
def test_numpy_randomness_is_never_frozen(generator):
    link = afdm.Link(FRAME, Flat(generator))
    result = measure(link, [5], 4096, 64)
    assert result.run["graph_mode"] is None
    assert "outside TensorFlow" in result.run["graph_mode_reason"]
    assert_agrees(result, [(1 - (1 + 10**-0.5) ** -0.5) / 2])
    assert measure(link, [5], 4096, 64).bit_errors == result.bit_errors
    with pytest.raises(ValueError, match="freeze"):
        measure(link, [5], 64, 64, graph_mode="xla")
    with pytest.raises(ValueError, match="graph_mode=None"):
        sim_ber(link, [5.0], 64, 1, graph_mode="graph", verbose=False)


@pytest.mark.parametrize("is_own", [True, False])
def test_only_the_parts_own_use_of_random_counts(is_own):
    def front_end(s):
        thread = threading.Thread(target=random.random)
        thread.start()
        thread.join()
        return s * random.choice([1, 1]) if is_own else s

    result = measure(afdm.Link(FRAME, PATHS, tx_front_end=front_end), [5], 8, 8)
    assert result.run["graph_mode"] == (None if is_own else "xla")


def test_state_that_a_graph_would_freeze_runs_eagerly():
    class Counter:
        calls = 0

        def __call__(self, s):
            self.calls += 1
            return s

    link = afdm.Link(FRAME, PATHS, tx_front_end=Counter())
    assert measure(link, [5], 8, 8).run["graph_mode"] is None
    with pytest.raises(ValueError, match="only once"):
        measure(link, [5], 8, 8, graph_mode="xla")


def test_a_keras_receiver_trains_and_is_saved(tmp_path):
    link, optimizer = afdm.Link(FRAME, AWGN, Gain()), keras.optimizers.SGD(0.5)

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            c, llr = link(256, 0.0, soft=True)
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(c, llr))
        optimizer.apply(tape.gradient(loss, link.trainable_weights), link.trainable_weights)

    for _ in range(100):
        step()
    link.save(tmp_path / "link.keras")
    (gain,) = keras.models.load_model(tmp_path / "link.keras").trainable_weights
    assert float(gain) == pytest.approx(1, abs=0.08)  # True LLRs have the least cross-entropy.


@pytest.mark.ci
def test_a_replaced_part_takes_effect_or_is_refused():
    link = afdm.Link(FRAME, PATHS)
    link = link.replace(equalizer=afdm.MRCTDEqualizer(FRAME, 1))
    copy, built = afdm.Link.from_config(link.get_config()), afdm.Link(FRAME, PATHS, link.equalizer)
    counts = [measure(x, [20], 64, 64, graph_mode=None).bit_errors[0] for x in (link, copy, built)]
    assert counts[0] == counts[1] == counts[2] > 0
    with pytest.raises(ValueError, match="same Frame"):
        link = link.replace(equalizer=afdm.BandedMMSEEqualizer(small("cp")[0]))
    with pytest.raises(AttributeError, match="Use replace"):
        link.coderate = 0.5
    assert link.equalizer is built.equalizer


def test_autograph_has_no_complaint(caplog):
    channel = afdm.DoublySelectiveChannel(FRAME, PATHS)

    @tf.function
    def users():
        return channel.draw_taps(2), FRAME.waveform.modulate(tf.ones([1, 32], tf.complex64))

    assert users()[0].shape == xla(channel.draw_taps)(2).shape
    assert "AutoGraph" not in caplog.text
