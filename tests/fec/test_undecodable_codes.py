"""The warning of a stopping set, against Sionna's decoder on words without noise."""

import re
import warnings

import numpy as np
import pytest
from sionna.phy.fec import ldpc
from support import AWGN, small

import sionna_afdm as afdm


def warnings_of(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
    return [str(x.message) for x in caught if "stopping set" in str(x.message)]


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
        is_warned = bool(warnings_of(lambda n=n: afdm.LDPC5GEncoder(k, n)))
        assert is_warned != sionna_decodes(k, n, rng, 30), n


@pytest.mark.parametrize(("k", "n", "bits"), [(121, 128, 4), (13, 14, None), (60, 64, 2)])
def test_the_suggested_codes_decode(k, n, bits, rng):
    (message,) = warnings_of(lambda: afdm.LDPC5GEncoder(k, n, bits))
    longer, fewer = map(int, re.search(r"with n = (\d+) or k = (\d+)\.$", message).groups())
    for code in ((k, longer), (fewer, n)):
        encoder, b = afdm.LDPC5GEncoder(*code, bits), rng.integers(0, 2, (24, code[0]))
        np.testing.assert_array_equal(afdm.LDPC5GDecoder(encoder)(20 * encoder(b) - 10), b)


@pytest.mark.parametrize("encoders", [afdm, ldpc])
@pytest.mark.parametrize("decoders", [afdm, pytest.param(ldpc, marks=pytest.mark.ci)])
def test_a_link_warns_once_and_is_not_refused(encoders, decoders):
    def build():
        encoder = encoders.LDPC5GEncoder(13, 14)
        decoder = decoders.LDPC5GDecoder(encoder, num_iter=2)
        afdm.Link(small()[0], AWGN, encoder=encoder, decoder=decoder)

    assert len(warnings_of(build)) == 1


@pytest.mark.ci
def test_a_slot_on_sionnas_layers_warns_once():
    encoder = ldpc.LDPC5GEncoder(121, 128)
    parts = {"encoder": encoder, "decoder": ldpc.LDPC5GDecoder(encoder, num_iter=2)}
    frame = afdm.Frame(afdm.AFDM(128, max_doppler=0), "zp", 16)
    grid = {"fft_size": 32, "cyclic_prefix_length": 4, "pilot_symbols": [1]}
    assert len(warnings_of(lambda: afdm.OFDMSlot(frame, AWGN, **grid, **parts))) == 1


@pytest.mark.filterwarnings("ignore:belief propagation")
def test_another_code_is_still_refused():
    encoder, other = afdm.LDPC5GEncoder(121, 128), afdm.LDPC5GEncoder(121, 128, 4)
    decoder = afdm.LDPC5GDecoder(other)
    with pytest.raises(ValueError, match="another code"):
        afdm.Link(small()[0], AWGN, encoder=encoder, decoder=lambda llr: decoder(llr))
