import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy.fec import ldpc
from support import deviation, measure, reference, small, xla

import sionna_afdm as afdm

LIFTING_SIZES = sorted({a * 2**j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8)})[:51]


def received(encoder, rng, count, ebno_db):
    """Bits, and their LLRs after BPSK on the AWGN channel."""
    b = rng.integers(0, 2, (count, encoder.k)).astype(np.float32)
    mean = 4 * encoder.k / encoder.n * 10 ** (ebno_db / 10)
    c = np.asarray(encoder(b))
    return b, (mean * (2 * c - 1) + np.sqrt(2 * mean) * rng.normal(size=c.shape)).astype("f4")


def check_encoder(rng, k, n, bits=None, bg=None):
    ours, theirs = afdm.LDPC5GEncoder(k, n, bits, bg), ldpc.LDPC5GEncoder(k, n, bits, bg)
    b = rng.integers(0, 2, (3, k)).astype(np.float32)
    c = np.asarray(theirs(b))
    np.testing.assert_array_equal(ours(b), c)
    np.testing.assert_array_equal(afdm.LDPC5GDecoder(ours, num_iter=40)(20 * c - 10), b)
    return ours.z


@pytest.mark.parametrize(
    "code", [(12, 40), (100, 334, 2), (256, 512), (333, 402, 6), (700, 2000, 4, "bg1"), (50, 250)]
)
def test_codewords(code, backend, rng):
    check_encoder(rng, *code)


@pytest.mark.slow
@pytest.mark.parametrize("bg", ["bg1", "bg2"])
def test_every_lifting_size(bg, rng):
    found = set()
    for z in LIFTING_SIZES:
        lengths = [22 * z - 1] if bg == "bg1" else [columns * z for columns in (6, 8, 9, 10)]
        for k in lengths:
            if afdm.LDPC5GEncoder(k, 2 * k, bg=bg).z not in found:
                found.add(check_encoder(rng, k, 4 * (k // 2 + z), 4, bg))
    assert sorted(found) == LIFTING_SIZES


@pytest.mark.parametrize("code", [(11, 30), (8449, 20000), (99, 100), (100, 201, 2)])
def test_what_sionna_refuses_is_refused(code):
    for kind in (ldpc.LDPC5GEncoder, afdm.LDPC5GEncoder):
        with pytest.raises(ValueError, match=r"\w"):
            kind(*code)


def test_each_works_with_sionnas_counterpart(rng):
    ours, theirs = afdm.LDPC5GEncoder(100, 240, 4), ldpc.LDPC5GEncoder(100, 240, 4)
    b, llr = received(ours, rng, 8, 6)
    np.testing.assert_array_equal(afdm.LDPC5GDecoder(theirs)(llr), b)
    link = afdm.Link(*small(), None, 2, ours, ldpc.LDPC5GDecoder(ours, num_iter=5))
    np.testing.assert_array_equal(afdm.Link.from_config(link.get_config()).decoder(llr), b)


def test_soft_outputs(backend, rng):
    encoder = afdm.LDPC5GEncoder(100, 240, 4)
    b, llr = received(encoder, rng, 8, 5)
    soft = afdm.LDPC5GDecoder(encoder, hard_out=False)(llr)
    whole = afdm.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False)(llr)
    np.testing.assert_array_equal(soft > 0, b > 0)
    np.testing.assert_array_equal(whole > 0, encoder(b) > 0)
    assert np.mean(abs(whole)) > np.mean(abs(llr))


def test_a_word_depends_on_neither_the_batch_nor_the_path(backend, rng):
    encoder = afdm.LDPC5GEncoder(120, 260)
    decoder = afdm.LDPC5GDecoder(encoder, hard_out=False)
    b, llr = received(encoder, rng, 70, 1.5)
    soft = np.asarray(decoder(llr))
    assert 0 < np.any((soft > 0) != b, 1).sum() < 35
    np.testing.assert_array_equal(decoder(llr[::-1])[::-1], soft)
    with afdm.use_backend("portable"):
        np.testing.assert_allclose(decoder(llr), soft, atol=1e-5)


@pytest.mark.ci
@pytest.mark.parametrize(("k", "n"), [(16, 48), (64, 128), (96, 192)])
def test_short_words_that_share_a_vector_decode_as_they_do_alone(k, n, rng):
    encoder = afdm.LDPC5GEncoder(k, n)
    decoder = afdm.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False)
    b, llr = received(encoder, rng, 301, 1.5)
    llr = np.asarray(llr) * rng.choice([1, 1, 1, 0.01], (301, 1)).astype("f4")
    soft = np.asarray(decoder(llr))
    assert 0 < np.any((soft > 0) != encoder(b), 1).sum() < 200
    with afdm.use_backend("portable"):
        np.testing.assert_allclose(decoder(llr), soft, rtol=1e-5, atol=1e-5)


def test_extreme_llrs(backend, rng):
    encoder = afdm.LDPC5GEncoder(100, 300)
    decoder, b = afdm.LDPC5GDecoder(encoder), received(encoder, rng, 4, 0)[0]
    sizes = rng.choice([0, 1e-30, 3, 1e4, 1e38, np.inf], (4, 300)).astype("f4")
    llr = np.asarray(2 * encoder(b) - 1) * sizes
    np.testing.assert_array_equal(decoder(llr), b)
    assert not np.any(afdm.LDPC5GDecoder(encoder, hard_out=False)(np.zeros((4, 300))))
    llr[2, 7] = np.nan
    for call in (decoder, xla(decoder)):
        with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match="NaN"):
            call(llr)


@pytest.mark.parametrize(
    "option", [{"cn_update": "minsum"}, {"cn_schedule": "flooding"}, {"return_state": True}]
)
def test_other_options_point_to_sionna(option):
    with pytest.raises((TypeError, ValueError), match=r"sionna\.phy"):
        afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(20, 40), **option)


@pytest.mark.ci
def test_no_more_errors_than_sionnas_default(rng):
    encoder = ldpc.LDPC5GEncoder(128, 256)
    b, llr = received(encoder, rng, 2048, 2)
    decoders = afdm.LDPC5GDecoder(encoder), xla(ldpc.LDPC5GDecoder(encoder))
    ours, theirs = (np.any(np.asarray(decoder(llr)) != b, 1).sum() for decoder in decoders)
    assert 30 < ours <= theirs


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "ebno_db"), [(2, 6), (4, 10), (6, 14), (8, 18)])
def test_no_more_errors_on_fading_links(bits, ebno_db):
    encoder, setting = ldpc.LDPC5GEncoder(128 * bits, 256 * bits, bits), reference(afdm.OFDM(256))
    ours, theirs = (
        measure(afdm.Link(*setting, None, bits, encoder, kind(encoder)), [ebno_db], 2048, 256)
        for kind in (afdm.LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    assert 30 < ours.block_errors[0] <= theirs.block_errors[0] + 2  # They see the same frames.


def coded(frame, paths, **options):
    encoder = afdm.LDPC5GEncoder(128, 256)
    code = encoder, afdm.LDPC5GDecoder(encoder)
    return afdm.Link(frame, paths, afdm.EPEqualizer(frame, 4, 2), 4, *code, **options)


@pytest.mark.ci
def test_rounds_help_and_leave_decoded_frames_alone():
    setting = small(waveform=afdm.AFDM(64, max_doppler=1))
    once, thrice = (coded(*setting, num_turbo_iter=rounds) for rounds in (1, 3))
    b = tf.cast(tf.random.stateless_uniform([300, 128], [1, 2]) > 0.5, tf.float32)
    no = once.ebnodb2no(7.0)
    r, h = once.channel(once.transmitter(b), no)
    first, last = (np.any(xla(x.receiver)(r, h, no) != b, 1) for x in (once, thrice))
    assert last.sum() < 0.9 * first.sum()
    assert not np.any(last & ~first)


@pytest.mark.ci
def test_information_of_flat_rayleigh_fading():
    encoder = afdm.LDPC5GEncoder(32, 64)
    frame, paths = small()[0], afdm.RayleighPaths([0], max_doppler=0)
    link = afdm.Link(frame, paths, None, 2, encoder, afdm.LDPC5GDecoder(encoder))
    snr = 10 ** np.array([0.5, 1.0])  # One bit a symbol.
    outage, spread = afdm.theory.outage_probability(link, [5, 10], return_std=True)
    np.testing.assert_array_less(abs(outage - (1 - np.exp(-1 / snr))), 4 * spread)
    rate, spread = afdm.theory.achievable_rate(link, [5, 10], return_std=True)
    expected = np.exp(1 / snr) * special.exp1(1 / snr) / np.log(2)
    np.testing.assert_array_less(abs(rate - expected), 4 * spread)
    result = measure(link, [5, 10], 4096)
    of_llrs = afdm.theory.outage_probability(link, [5, 10], inputs="llr")
    assert np.all((outage < of_llrs) & (of_llrs < result.bler - deviation(result, "bler")))


def test_information_in_the_llrs_of_qpsk():
    link = afdm.Link(small()[0], afdm.FixedPaths([1], [0], [0]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    loss = weights @ np.log2(1 + np.exp(-4 - 8**0.5 * nodes)) / weights.sum()  # At 0 dB.
    rate, spread = afdm.theory.achievable_rate(link, 0, inputs="llr", return_std=True)
    assert abs(rate - 2 * (1 - loss)) < 4 * spread
