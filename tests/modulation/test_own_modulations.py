"""The base ``Modulation``, against exhaustive NumPy and closed forms."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import erfc, logsumexp, softmax
from sionna.phy.mapping import Constellation, qam
from support import AWGN, assert_agrees, measure, small

import sionna_afdm as afdm

FRAME, PATHS = small()


@keras.saving.register_keras_serializable("tests")
class Codebook(afdm.Modulation):
    def __init__(self, rows):
        self.rows = np.asarray(rows, complex)
        self.bits_per_group, self.group_size = len(rows).bit_length() - 1, len(rows[0])
        self.offset = keras.Variable(0.0)

    def map_groups(self, bits):
        index = tf.linalg.matvec(bits, 2.0 ** tf.range(self.bits_per_group, dtype=bits.dtype)[::-1])
        return tf.gather(self.rows, tf.cast(index, tf.int32)) + tf.cast(self.offset, tf.complex128)


@pytest.mark.parametrize("has_prior", [False, True])
def test_llrs_and_posteriors_equal_exhaustive_numpy(has_prior, rng):
    rows = 3 * rng.normal(size=(8, 2, 2)) @ [1, 1j]
    modulation, sent = Codebook(rows), rows / np.sqrt(np.mean(abs(rows) ** 2))
    labels = np.array(list(itertools.product([0, 1], repeat=3)))
    x, no = rng.normal(size=(5, 4, 2, 2)) @ [1, 1j], rng.uniform(0.2, 2, (5, 4, 2))
    prior = has_prior * rng.normal(size=(5, 4, 3))
    logits = -np.sum(abs(x[..., None, :] - sent) ** 2 / no[..., None, :], -1) + prior @ labels.T
    sums = [[logsumexp(logits[..., bit == b], -1) for bit in labels.T] for b in (1, 0)]
    llr, weights = np.moveaxis(np.subtract(*sums), 0, -1), softmax(logits, -1)

    inputs = x.reshape(5, 8), no.reshape(5, 8), prior.reshape(5, 12) if has_prior else None
    np.testing.assert_allclose(modulation.map(labels.ravel() * 1.0), sent.ravel())
    np.testing.assert_allclose(modulation.demap(*inputs), llr.reshape(5, 12), atol=1e-9)
    mean, variance = (np.reshape(y, x.shape) for y in modulation.posterior(*inputs))
    np.testing.assert_allclose(mean, weights @ sent, atol=1e-9)
    np.testing.assert_allclose(variance, weights @ abs(sent) ** 2 - abs(mean) ** 2, atol=1e-9)


@pytest.mark.ci
def test_orthogonal_signals_have_their_ber_though_symbols_are_left_over():
    link = afdm.Link(FRAME, AWGN, modulation=Codebook([[5, 0, 0], [0, 5, 0]]))
    assert (link.num_info_bits, link.num_bits_per_symbol) == (10, 1 / 3)
    assert_agrees(measure(link, [5], 8192), [erfc(np.sqrt(10**0.5 / 2)) / 2])
    energy = np.sum(abs(link.transmitter(np.zeros((64, 10)))) ** 2, -1)
    np.testing.assert_allclose(energy, 33, 1e-5)  # The spare pair holds the group's one tone.


@pytest.mark.ci
def test_qam_as_a_modulation_gives_the_llrs_of_the_built_in_link(rng):
    frame, paths = small("cp", afdm.OTFS(16, 8), pilots=afdm.EmbeddedPilots(3, 1.0), num_rx_ant=2)
    own = afdm.Link(frame, paths, csi="estimated", modulation=Codebook(qam(4)[:, None]))
    usual = afdm.Link(frame, paths, None, 4, csi="estimated")
    r, _ = usual.channel(own.transmitter(rng.integers(0, 2, (3, own.num_info_bits))), 0.1)
    llrs = [link.receiver(r, None, 0.1, soft=True) for link in (own, usual)]
    np.testing.assert_allclose(*llrs, rtol=1e-3, atol=1e-3)
    assert float(own.ebnodb2no(3.0)) == float(usual.ebnodb2no(3.0))


@pytest.mark.ci
def test_its_weights_train_and_are_saved(tmp_path):
    link = afdm.Link(FRAME, PATHS, modulation=Codebook([[1, 0], [0, 1]]))
    (weight,) = link.trainable_weights
    weight.assign(0.5)
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(*link(64, 5.0, soft=True)))
    assert float(tape.gradient(loss, weight)) > 0  # A common offset only wastes energy.
    link.save(tmp_path / "link.keras")
    assert float(keras.models.load_model(tmp_path / "link.keras").modulation.offset) == 0.5


def stating(**statements):
    return type("Stating", (Codebook,), statements)(2**0.5 * qam(2)[::-1, None])


def test_llrs_of_the_wrong_sign_are_refused():
    class Inverted(afdm.Modulation):
        bits_per_group = 1

        def map_groups(self, bits):
            return tf.complex(1 - 2 * bits, 0.0)

        def demap_groups(self, x_hat, no_eff, prior):
            return 4 * tf.math.real(x_hat) / no_eff

    with pytest.raises(ValueError, match="inverts the bits"):
        afdm.Link(FRAME, PATHS, modulation=Inverted())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equalizer": afdm.EPEqualizer(FRAME)}, "states none"),
        ({"num_bits_per_symbol": 2}, "Give it alone"),
        ({"modulation": Codebook(np.eye(2, 33))}, "smaller group_size"),
        ({"modulation": Codebook(np.zeros((2, 2)))}, "no energy"),
        ({"modulation": "qam"}, "must be a Modulation"),
        ({"modulation": stating(mean_energy=1.0)}, "have 2 times that"),
        ({"modulation": stating(constellation=Constellation("qam", 2))}, "does not send"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        afdm.Link(FRAME, PATHS, **{"modulation": Codebook(np.eye(2))} | options)
