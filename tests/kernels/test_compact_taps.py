"""Taps whose rows are picked, weighted and cut into segments, against NumPy."""

import dense
import numpy as np
import pytest
import tensorflow as tf

from sionna_afdm import kernels

DELAYS, SEGMENTS = [0, 2, 2, 5], 3


def taps_and_their_array(kind, samples, rng):
    if kind == "basis":
        coefficients, basis = dense.gaussian(rng, 5, 3, 6), rng.normal(size=(samples, 3))
        return kernels.expand_taps(*map(tf.constant, (coefficients, basis))), basis @ coefficients
    gains, frequencies = dense.gaussian(rng, 5, 1, 4), rng.normal(size=(5, 1, 4)) / 50
    paths = gains * np.exp(-2j * np.pi * frequencies * np.arange(samples)[:, None])
    h = kernels.path_taps(tf.constant(gains[:, 0]), tf.constant(frequencies[:, 0]), DELAYS, samples)
    return h, paths @ np.eye(6)[DELAYS]


@pytest.mark.ci
@pytest.mark.parametrize(
    ("kind", "length", "are_alike"),
    [("paths", 21, True), ("paths", 21, False), ("paths", 403, True), ("basis", 21, True)],
)
def test_changed_rows(backend, kind, length, are_alike, rng):
    h, expected = taps_and_their_array(kind, SEGMENTS * (length + 9), rng)
    picked = np.arange(SEGMENTS)[:, None] * (length + 9) + np.arange(length)
    for _ in range(2):
        picked[: SEGMENTS if are_alike else 1, rng.integers(length) :] += 4
    h, expected = h.take_rows(picked.ravel()), expected[:, picked.ravel()]
    rows, factors = rng.choice(length, 3, replace=False), dense.gaussian(rng, 3, 6)
    h = h.multiply_rows(rows, tf.constant(factors), period=length)
    for start in range(0, SEGMENTS * length, length):
        expected[:, start + rows] *= factors
    scales = rng.random((5, SEGMENTS * length, 1))
    h, expected = h.scale_rows(tf.constant(scales)), expected * scales
    assert h.tensor is None

    s = dense.gaussian(rng, 5, SEGMENTS * length)
    delayed = np.stack([np.pad(s, [(0, 0), (lag, 0)])[:, : s.shape[1]] for lag in range(6)], 2)
    segments = expected.reshape(5, SEGMENTS, length, 6)[:, [0, 2]].reshape(10, length, 6)
    order = rng.permutation(SEGMENTS * length)
    for found, right in [
        (h.dense, expected),
        (kernels.propagate(tf.constant(s), h), np.sum(expected * delayed, 2)),
        (kernels.taps_of_blocks(h, (0, 2), SEGMENTS).dense, segments),
        (h.take_rows(order).dense, expected[:, order]),
        (h.start_earlier(4).dense[:, 4:], expected),
    ]:
        np.testing.assert_allclose(found, right, atol=1e-10)
