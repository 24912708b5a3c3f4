"""LLRs of any scale, against the sent bits and against Sionna's sum-product decoder."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.fec import ldpc
from support import xla

import sionna_afdm as afdm
from sionna_afdm.core.compat import xla_errors

SCALES = np.array([1e-6, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 100, 1e6], "f4")[:, None, None]


def words(encoder, rng, count):
    """Bits, and their codewords as ±1."""
    b = rng.integers(0, 2, (count, encoder.k)).astype("f4")
    return b, 2 * np.asarray(encoder(b)) - 1


def noisy(x, mean, rng):
    """True LLRs with this mean."""
    return (mean * x + np.sqrt(2 * mean) * rng.normal(size=x.shape)).astype("f4")


def kinds_of_llrs(x, rate, mean, rng):
    """For a code that mostly decodes LLRs of this mean."""
    return {
        "erased": x * (rng.random(x.shape) > (1 - rate) / 2),
        "hard": np.sign(noisy(x, 2 * mean, rng)),
        "soft": noisy(x, 1.5 * mean, rng),
        "fading": noisy(x, mean / (1 - rate) * 2 * rng.exponential(size=x.shape), rng),
        "too noisy": noisy(x, mean / 2, rng),
    }


@pytest.mark.parametrize(
    "code", [(12, 40), (120, 600), (200, 240, 4), (400, 1200, 2, "bg1"), (1024, 1152)]
)
def test_a_word_without_errors_decodes_at_any_scale(code, rng):
    encoder = afdm.LDPC5GEncoder(*code)
    b, x = words(encoder, rng, 4)
    assert np.all(afdm.LDPC5GDecoder(encoder)(SCALES * x) == b)


@pytest.mark.parametrize(
    ("code", "mean"),
    [
        pytest.param((100, 300), 2.1, marks=pytest.mark.slow),
        pytest.param((200, 240), 9.6, marks=pytest.mark.ci),
        pytest.param((120, 600), 1.2, marks=pytest.mark.slow),
        pytest.param((400, 1200, None, "bg1"), 1.8, marks=pytest.mark.slow),
        pytest.param((600, 680), 10, marks=pytest.mark.slow),
    ],
)
def test_never_clearly_worse_than_sionna(code, mean, rng):
    """A word that neither decodes may have the BER of guessing in its unsent bits."""
    encoder = ldpc.LDPC5GEncoder(*code)
    b, x = words(encoder, rng, 24)
    decoders = afdm.LDPC5GDecoder(encoder), xla(ldpc.LDPC5GDecoder(encoder))
    for kind, llr in kinds_of_llrs(x, code[0] / code[1], mean, rng).items():
        ours, theirs = (np.asarray(decoder(SCALES * llr)) != b for decoder in decoders)
        judged = slice(2 * encoder.z if kind == "too noisy" else 0, None)
        for measure in (lambda e, at=judged: e[..., at].mean(-1), lambda e: 1.0 * e.any(-1)):
            excess = measure(ours) - 1.1 * measure(theirs)
            assert np.all(excess.mean(1) <= 4 * excess.std(1) / np.sqrt(len(b))), kind


def test_true_llrs_of_a_weak_signal_are_not_rescaled(rng):
    """The checks' messages round to zero, so the outputs are the inputs, to within rounding."""
    encoder = afdm.LDPC5GEncoder(200, 240)
    llr = noisy(words(encoder, rng, 2000)[1], 0.02, rng)
    decoder = afdm.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False)
    unit = 4 * np.log(2) / 128
    assert np.abs(decoder(llr) - llr).max() < 0.51 * unit


def test_soft_outputs_keep_the_scale_of_the_input(rng):
    encoder = afdm.LDPC5GEncoder(100, 240)
    b, x = words(encoder, rng, 8)
    decoder = afdm.LDPC5GDecoder(encoder)
    small, tiny = (decoder.extrinsic(scale * x) for scale in (0.1, 1e-5))
    np.testing.assert_allclose(1e4 * tiny[0], small[0], atol=1e-3)
    assert np.mean(small[0] * x) > 0.01
    known = x * np.where(np.arange(240) % 8, 0.1, np.inf)
    added, bits, has_decoded = decoder.extrinsic(known)
    assert np.all(bits == b)
    assert np.all(has_decoded)
    assert np.all((added * x)[:, ::8] >= 0)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("code", "mean", "precision"),
    [
        ((100, 300, 4), 2.1, "single"),
        pytest.param((330, 400), 9, "double", marks=pytest.mark.slow),
    ],
)
def test_the_two_paths_agree_exactly(code, mean, precision, rng):
    if afdm.get_backend() != "native":
        pytest.skip("the native kernels do not run here")
    encoder = afdm.LDPC5GEncoder(*code)
    kinds = kinds_of_llrs(words(encoder, rng, 4)[1], code[0] / code[1], mean, rng)
    llr = SCALES * np.concatenate(list(kinds.values()))
    llr[:, ::4, ::9] *= 1e9
    for num_iter in (1, 4, 20):
        decoder = afdm.LDPC5GDecoder(encoder, num_iter=num_iter, precision=precision)
        native = decoder.extrinsic(llr)
        with afdm.use_backend("portable"):
            for found, expected in zip(decoder.extrinsic(llr), native, strict=True):
                np.testing.assert_array_equal(found, expected)


@pytest.mark.ci
def test_bad_input_gives_nan_where_xla_cannot_raise(monkeypatch):
    monkeypatch.setattr(xla_errors, "is_available", lambda: False)
    encoder = afdm.LDPC5GEncoder(20, 40)
    with afdm.use_backend("portable"):
        assert np.isnan(xla(encoder)(tf.fill([2, 20], 0.5))).all()
        assert np.isnan(xla(afdm.LDPC5GDecoder(encoder))(tf.fill([2, 40], np.nan))).all()


@pytest.mark.parametrize("wrap", [lambda f: f, tf.function, xla], ids=["eager", "graph", "xla"])
def test_the_keywords_of_sionnas_call(wrap, rng):
    encoder = afdm.LDPC5GEncoder(100, 300)
    llr = tf.constant(noisy(words(encoder, rng, 8)[1], 2.1, rng))
    decoder = afdm.LDPC5GDecoder(encoder, hard_out=False)
    expected = afdm.LDPC5GDecoder(encoder, hard_out=False, num_iter=2)(llr)
    with_number = wrap(lambda x: decoder(x, num_iter=2, msg_v2c=None))
    with_tensor = wrap(lambda x, count: decoder(x, num_iter=count))
    np.testing.assert_array_equal(with_number(llr), expected)
    np.testing.assert_array_equal(with_tensor(llr, tf.constant(2)), expected)
    assert np.any(decoder(llr, num_iter=None) != expected)
    if wrap is xla and not xla_errors.is_available():
        assert np.isnan(with_tensor(llr, tf.constant(-1))).all()
    else:
        with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match="num_iter"):
            with_tensor(llr, tf.constant(-1))
    with pytest.raises(TypeError if wrap in (tf.function, xla) else ValueError, match="num_iter"):
        with_tensor(llr, tf.constant(2.5))
    for keywords in ({"msg_v2c": tf.zeros([5, 8])}, {"num_iter": 0}):
        with pytest.raises(ValueError, match=r"sionna\.phy"):
            wrap(lambda x, keywords=keywords: decoder(x, **keywords))(llr)
