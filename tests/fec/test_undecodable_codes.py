"""The refusal of a stopping set, against Sionna's decoder on words without noise."""

import re

import numpy as np
import pytest
from sionna.phy.fec import ldpc
from support import AWGN, small

import sionna_afdm as afdm


def refusal(k, n, bits=None):
    """The message with which our decoder refuses a word of this code, or ``None``."""
    decoder = afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(k, n, bits))
    try:
        decoder(np.ones(n))
    except ValueError as error:
        return re.search(r"belief propagation.*? or k = \d+\.", str(error)).group()
    return None


def sionna_decodes(k, n, rng, num_iter):
    encoder, b = ldpc.LDPC5GEncoder(k, n), rng.integers(0, 2, (24, k)).astype("f4")
    return np.all(ldpc.LDPC5GDecoder(encoder, num_iter=num_iter)(40 * encoder(b) - 20) == b)


@pytest.mark.parametrize(
    ("k", "lengths"),
    [
        pytest.param(121, (128, 133, 138), marks=pytest.mark.ci),
        pytest.param(13, range(14, 19), marks=pytest.mark.slow),
        pytest.param(121, range(129, 138), marks=pytest.mark.slow),
        pytest.param(200, range(211, 226, 2), marks=pytest.mark.slow),
        pytest.param(300, (316, 320), marks=pytest.mark.slow),
    ],
)
def test_the_verdict_is_that_of_sionnas_decoder(k, lengths, rng):
    for n in lengths:
        assert (refusal(k, n) is None) == sionna_decodes(k, n, rng, 30), n


@pytest.mark.parametrize(("k", "n", "bits"), [(121, 128, 4), (13, 14, None), (60, 64, 2)])
def test_the_suggested_codes_decode(k, n, bits, rng):
    message = refusal(k, n, bits)
    longer, fewer = map(int, re.search(r"with n = (\d+) or k = (\d+)\.$", message).groups())
    for code in ((k, longer), (fewer, n)):
        encoder, b = afdm.LDPC5GEncoder(*code, bits), rng.integers(0, 2, (24, code[0]))
        np.testing.assert_array_equal(afdm.LDPC5GDecoder(encoder)(20 * encoder(b) - 10), b)


@pytest.mark.parametrize("encoders", [afdm, ldpc])
@pytest.mark.parametrize("decoders", [afdm, pytest.param(ldpc, marks=pytest.mark.ci)])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_link_refuses_the_code(encoders, decoders, is_wrapped):
    encoder = encoders.LDPC5GEncoder(13, 14)
    decoder = decoders.LDPC5GDecoder(encoder, num_iter=2)
    part = (lambda llr: decoder(llr)) if is_wrapped else decoder
    with pytest.raises(ValueError, match="stopping set"):
        afdm.Link(small()[0], AWGN, encoder=encoder, decoder=part)


def test_a_second_version_makes_the_code_decodable(rng):
    encoder, b = afdm.LDPC5GEncoder(121, 128), rng.integers(0, 2, (24, 121))
    llr = 20 * encoder(b, rv=[0, 2]) - 10
    np.testing.assert_array_equal(afdm.LDPC5GDecoder(encoder)(llr, rv=[0, 2]), b)
