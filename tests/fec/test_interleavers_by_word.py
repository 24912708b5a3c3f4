"""Rounds with the decoder, when a word's permutation depends on its place in the batch."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.interleaving import RandomInterleaver, RowColumnInterleaver
from support import small, xla

import sionna_afdm as afdm
from sionna_afdm.coding.fec.adapter import LinkCode


def mirror(is_mirrored):
    """An interleaver that reverses the words whose place ``is_mirrored`` selects."""

    def interleave(x, inverse=False):
        return tf.where(is_mirrored(tf.range(tf.shape(x)[0]))[:, None], x[:, ::-1], x)

    return interleave


def from_table(x, inverse=False):
    is_mirrored = (np.arange(32) > 15)[: len(x), None]
    return np.where(is_mirrored, x[:, ::-1], x)


@pytest.mark.parametrize(
    ("interleaver", "expected"),
    [
        (None, False),
        (RowColumnInterleaver(5), False),
        (RandomInterleaver(seed=1), False),
        (mirror(lambda place: place >= 0), False),
        (RandomInterleaver(seed=1, keep_batch_constant=False), True),
        (mirror(lambda place: place % 2 == 1), True),
        (mirror(lambda place: place % 4 > 1), True),
        (mirror(lambda place: place >= 512), True),
        (from_table, True),
    ],
)
def test_a_code_knows_whether_it_treats_all_words_alike(interleaver, expected):
    encoder = afdm.LDPC5GEncoder(40, 100)
    code = LinkCode(encoder, afdm.LDPC5GDecoder(encoder), interleaver, None, None, 100)
    assert code.differs_by_word is expected


def test_a_users_code_may_permute_by_word_itself():
    encoder, interleave = afdm.LDPC5GEncoder(40, 100), mirror(lambda place: place % 2 == 1)
    decoder = afdm.LDPC5GDecoder(encoder)

    class Mirrored(afdm.Code):
        k, n = 40, 100

        def encode_words(self, bits):
            return interleave(encoder(bits))

        def decode_words(self, llr):
            return decoder(interleave(llr))

        def extrinsic(self, llr):
            added, *others = decoder.extrinsic(interleave(llr))
            return interleave(added), *others

    assert LinkCode(None, None, None, Mirrored(), None, 100).differs_by_word


@pytest.mark.parametrize(
    ("antennas", "wrap"),
    [
        pytest.param(1, lambda f: f, marks=pytest.mark.slow, id="eager"),
        pytest.param(2, lambda f: f, marks=pytest.mark.ci, id="streams-eager"),
        pytest.param(2, xla, marks=pytest.mark.slow, id="streams-xla"),
        pytest.param(2, tf.function, marks=pytest.mark.slow, id="streams-graph"),
    ],
)
def test_each_block_is_received_as_with_its_permutation_alone(antennas, wrap, rng, monkeypatch):
    """Every other block is mirrored. The two links with a shared permutation give the answer."""
    monkeypatch.setattr(config, "precision", "double")  # Rounding differs with the batch size.
    options = {"num_tx_ant": 2, "num_rx_ant": 2} if antennas > 1 else {}
    frame, paths = small(**options)
    encoder = afdm.LDPC5GEncoder(120, 240)  # Two frames, with spare bits.
    parts = afdm.EPEqualizer(frame, 4, 2), 4, encoder, afdm.LDPC5GDecoder(encoder)

    def link(interleaver, rounds=3):
        settings = {"num_turbo_iter": rounds, "per_stream": antennas > 1}
        return afdm.Link(frame, paths, *parts, interleaver=interleaver, **settings)

    by_word = link(mirror(lambda place: place // antennas % 2 == 1))
    b = rng.integers(0, 2, (64, *frame.tx_shape, 120)).astype("f4")
    no = by_word.ebnodb2no(5.0)
    r, h = by_word.channel(by_word.transmitter(b), no)
    found = np.asarray(wrap(by_word.receiver)(r, h, no))
    for first, shared in enumerate([None, mirror(lambda place: place >= 0)]):
        expected = np.asarray(wrap(link(shared).receiver)(r, h, no))
        np.testing.assert_array_equal(found[first::2], expected[first::2])
    assert np.any(found != link(by_word.interleaver, rounds=1).receiver(r, h, no))
