import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import mapping

import sionna_afdm as afdm
from sionna_afdm import kernels

KINDS = [("pam", 1), ("pam", 3), ("qam", 2), ("qam", 4), ("qam", 6)]


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
def test_words_become_bits_as_in_numpy(backend, rng, dtype):
    words = rng.integers(-(2**31), 2**31, (35, 3), np.int32)
    expected = np.unpackbits(words.astype("<i4").view(np.uint8), 1, 77, "little")
    np.testing.assert_array_equal(kernels.unpack_bits(tf.constant(words), 77, dtype), expected)


@pytest.mark.parametrize(("kind", "bits"), KINDS)
def test_mapper(backend, rng, kind, bits):
    b = rng.integers(0, 2, (3, 23 * bits)).astype("float32")
    np.testing.assert_array_equal(afdm.Mapper(kind, bits)(b), mapping.Mapper(kind, bits)(b))


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize(("kind", "bits"), KINDS)
def test_demapper(backend, rng, kind, bits, method):
    y, no = dense.gaussian(rng, 3, 37), 10 ** rng.uniform(-4, 1, 37)
    theirs = mapping.Demapper(method, kind, bits, precision="double")
    ours = afdm.Demapper(method, kind, bits, precision="double")
    np.testing.assert_allclose(ours(y, no), theirs(y, no), rtol=1e-9, atol=1e-9)
    single = afdm.Demapper(method, kind, bits)(y, no)
    np.testing.assert_allclose(single * no.repeat(bits), theirs(y, no) * no.repeat(bits), atol=2e-5)
    hard = afdm.Demapper(method, kind, bits, hard_out=True)(y, no)
    np.testing.assert_array_equal(hard, theirs(y, no) > 0)
    if backend == "portable":  # Priors have no native kernel.
        for prior in (rng.normal(size=bits), rng.normal(size=(3, 37, bits))):
            np.testing.assert_allclose(ours(y, no, prior), theirs(y, no, prior), atol=1e-8)


def test_custom_constellation_is_demapped_as_it_is_sent(rng):
    points = 3 * dense.gaussian(rng, 8) + 1
    raw = mapping.Constellation("custom", 3, points, normalize=True, center=True)
    sent = mapping.Constellation("custom", 3, raw())
    y, prior = dense.gaussian(rng, 20), rng.normal(size=3)
    expected = mapping.Demapper("app", constellation=sent)(y, 0.3, prior)
    actual = afdm.Demapper("app", constellation=raw)(y, 0.3, prior)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_no_noise_and_certain_priors_give_no_nan(backend, rng):
    demapper, y = afdm.Demapper("app", "qam", 4), dense.gaussian(rng, 9)
    assert np.isfinite(demapper(y, 0.0)).all()
    llr = demapper(y, 0.1, [np.inf, -np.inf, 0, 0]).numpy().reshape(-1, 4)
    assert np.isfinite(llr).all()
    assert (llr[:, 0] > 0).all()
    assert (llr[:, 1] < 0).all()
