"""The analytic gradients against TensorFlow's own, through dense matrices from the equations."""

from typing import NamedTuple

import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import mapping

import sionna_afdm as afdm
from sionna_afdm import kernels

DOUBLE = {"precision": "double"}
GUARD = 3


def phasors(turns):
    return tf.exp(tf.complex(tf.zeros_like(turns), 2 * np.pi * turns))


def matrix_and_guard(frame):
    """A, and the matrix that adds the guard, as functions of any trainable c1 and c2."""
    n, length = frame.num_subcarriers, frame.guard_length
    guard = tf.constant(dense.guard_matrix(n, frame.guard, length), tf.complex128)
    if isinstance(frame.waveform, afdm.OTFS):
        return tf.constant(dense.zak(4, n // 4)), guard
    if isinstance(frame.waveform, Rotated):
        return frame.waveform.matrix(), guard
    rates = frame.waveform.weights or [frame.waveform.c1, frame.waveform.c2]
    (c1, c2), k = (tf.convert_to_tensor(c, tf.float64) for c in rates), np.arange(n, dtype=float)
    a = phasors(-c2 * k[:, None] ** 2 - np.outer(k, k) / n - c1 * k**2) / np.sqrt(n)
    if frame.guard == "cpp":
        early = np.minimum(np.arange(n + length) - length, 0.0)
        guard *= phasors(-c1 * (n**2 + 2 * n * early) * (early < 0))[:, None]
    return a, guard


def dense_mmse(frame, r, h, no, exact, use_tail):
    """``x_hat`` and ``no_eff`` of the data, for ``r [B, rx, T]`` and ``h [B, rx, tx, T, Q+1]``."""
    (batch, _, tx, samples, taps), n = h.shape, frame.num_subcarriers
    a, guard = matrix_and_guard(frame)
    shifts = np.stack([np.eye(samples, k=-lag) for lag in range(taps)]).astype(complex)
    rows = slice(frame.prefix_length, None if use_tail or frame.guard != "zp" else n)
    pairs = (tf.einsum("biatl,lts->biats", h, shifts) @ guard @ tf.linalg.adjoint(a))[..., rows, :]
    if frame.pilots is not None:
        pilots = np.reshape(frame.pilot_symbols, (tx, n))
        r -= tf.pad(tf.einsum("biatn,an->bit", pairs, pilots), [(0, 0), (0, 0), (rows.start, 0)])
    data = tf.gather(pairs, frame.data_indices, axis=-1)
    matrix = tf.reshape(tf.transpose(data, [0, 1, 3, 2, 4]), [batch, -1, tx * data.shape[-1]])
    loading = tf.cast(no, h.dtype)[:, None, None] * np.eye(matrix.shape[-1])
    psi = tf.linalg.adjoint(matrix) @ matrix + loading
    x = tf.linalg.solve(psi, tf.linalg.adjoint(matrix) @ tf.reshape(r[..., rows], [batch, -1, 1]))
    error = tf.math.real(tf.linalg.diag_part(tf.linalg.solve(psi, loading)))
    x, error = (tf.reshape(y, [batch, tx, -1]) for y in (x, error))
    error = error if exact else tf.reduce_mean(error, -1, keepdims=True) + 0 * error
    return x / tf.cast(1 - error, x.dtype), error / (1 - error)


class Rotated(afdm.Waveform):
    """A trainable waveform that is no chirp."""

    def __init__(self, n):
        self.num_subcarriers = n
        self.turns = tf.Variable(np.linspace(0, 0.4, n))

    def matrix(self):
        n = self.num_subcarriers
        return tf.constant(dense.fresnel(n)) @ (phasors(self.turns)[:, None] * dense.zak(2, n // 2))

    def modulate(self, x):
        return x @ tf.cast(tf.math.conj(self.matrix()), x.dtype)

    def demodulate(self, s):
        return s @ tf.cast(tf.transpose(self.matrix()), s.dtype)


class Case(NamedTuple):
    waveform: object
    guard: str
    sinr: str = "mean"
    frame: dict = {}  # noqa: RUF012
    use_tail: bool = True
    solver: str = "cholesky"
    taps: int = 3


def chirps(n):
    return lambda: afdm.AFDM(n, c1=0.17, trainable=True)


ANTENNAS, PILOTS = {"num_tx_ant": 2, "num_rx_ant": 3}, {"pilots": afdm.EmbeddedPilots(2, 0)}
CASES = {
    "padded": Case(chirps(8), "zp"),
    "prefix, exact": Case(chirps(8), "cpp", "exact"),
    "prefix, antennas": Case(chirps(7), "cpp", frame=ANTENNAS),
    "no tail, exact, antennas": Case(chirps(6), "zp", "exact", ANTENNAS, use_tail=False),
    "a full ring": Case(chirps(4), "cpp", taps=4),
    "more taps than symbols": Case(chirps(2), "zp", taps=4),
    "one tap": Case(chirps(5), "zp", taps=1),
    "one tap, prefix": Case(chirps(5), "cpp", taps=1),
    "OTFS": Case(lambda: afdm.OTFS(4, 4), "cp", "exact"),
    "no chirp": Case(lambda: Rotated(6), "cp", "exact", ANTENNAS),
    "pilots": Case(lambda: afdm.AFDM(16, max_doppler=0), "zp", "exact", PILOTS),
    "OFDM, pilots": Case(lambda: afdm.OFDM(16), "cp", "exact", PILOTS | ANTENNAS),
    "iterative": Case(chirps(20), "cpp", frame=ANTENNAS, solver="iterative"),
    "iterative, no chirp": Case(lambda: Rotated(16), "zp", solver="iterative"),
    "iterative, OFDM": Case(lambda: afdm.OFDM(32), "cp", "exact", PILOTS, solver="iterative"),
    "iterative, pilots": Case(
        lambda: afdm.AFDM(32, max_doppler=0), "zp", frame=PILOTS | ANTENNAS, solver="iterative"
    ),
}
#: The portable kernels are slow to compile, so CI runs only these cases on them.
PORTABLE_IN_CI = ("prefix, antennas", "prefix, exact", "iterative, pilots")


def cases():
    for name in CASES:
        yield pytest.param(name, "auto", marks=() if name == "padded" else pytest.mark.ci)
        mark = pytest.mark.ci if name in PORTABLE_IN_CI else pytest.mark.slow
        yield pytest.param(name, "portable", marks=mark)


def gradients(function, sources, weights):
    """Those of a weighted sum of the outputs."""
    with tf.GradientTape() as tape:
        tape.watch(sources)
        pairs = zip(tf.nest.flatten(function()), weights, strict=True)
        loss = sum(tf.reduce_sum(tf.math.real(tf.reshape(y, w.shape) * w)) for y, w in pairs)
    return [tf.convert_to_tensor(x) for x in tape.gradient(loss, sources)]


def assert_close(found, expected, tolerance=1e-9):
    for mine, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=tolerance * np.abs(theirs).max() + 1e-14)


@pytest.mark.parametrize(("name", "path"), cases())
def test_the_mmse(rng, name, path):
    case = CASES[name]
    frame = afdm.Frame(case.waveform(), case.guard, GUARD, **case.frame)
    (rx, tx), samples = frame.antenna_shape or (1, 1), frame.num_samples
    r = tf.constant(dense.gaussian(rng, 2, rx, samples))
    h = tf.constant(dense.gaussian(rng, 2, rx, tx, samples, case.taps) / 2)
    no, data = tf.constant([0.2, 0.5], tf.float64), (2, tx, frame.num_data_symbols)
    options = {"sinr": case.sinr, "use_tail": case.use_tail, "solver": case.solver}
    # The iterative solver's own outputs are approximate, so a loss on them must be linear.
    is_raw = case.solver == "iterative"
    equalizer = afdm.BandedMMSEEqualizer(frame, **options, **DOUBLE)

    def raw(x_hat, no_eff):
        gain = 1 / (1 + no_eff)
        return (x_hat * tf.cast(gain, x_hat.dtype), 1 - gain) if is_raw else (x_hat, no_eff)

    def ours():
        taps = tf.reshape(h, [2, *frame.antenna_shape, samples, -1])
        outputs = equalizer(tf.reshape(r, [2, *frame.rx_shape, samples]), taps, no)
        return raw(*(tf.gather(y, frame.data_indices, axis=-1) for y in outputs))

    def theirs():
        return raw(*dense_mmse(frame, r, h, no, case.sinr == "exact", case.use_tail))

    sources = [r, h, no, *(weight.value for weight in equalizer.trainable_weights)]
    weights = dense.gaussian(rng, *data), rng.normal(size=data)
    with afdm.use_backend(path):
        found, expected = gradients(ours, sources, weights), gradients(theirs, sources, weights)
    if name == "iterative, no chirp":  # This one gradient rests on the approximate estimate.
        assert_close([found.pop()], [expected.pop()], 0.02)
    assert_close(found, expected)


def compact_taps(kind, rng, pairs, samples):
    """A function that gives such taps, and the tensors that it reads."""
    if kind == "paths":
        sources = [tf.constant(dense.gaussian(rng, pairs, 3))]
        sources.append(tf.constant(rng.normal(size=(pairs, 3)) / 100))
        return lambda: kernels.path_taps(*sources, [0, 8, 8], samples), sources
    if kind == "changed paths":
        paths, sources = compact_taps("paths", rng, pairs, samples)
        factors, order = tf.constant(dense.gaussian(rng, 2, 9)), np.roll(np.arange(samples), 3)
        rows = np.array([1, 4])
        return lambda: paths().take_rows(order).multiply_rows(rows, factors, 10), [
            *sources,
            factors,
        ]
    if kind == "tensor":
        h = tf.constant(dense.gaussian(rng, pairs, samples, 9))
        return lambda: kernels.Taps(h), [h]
    coefficients = tf.constant(dense.gaussian(rng, pairs, 2, 9))
    basis = tf.constant(rng.normal(size=(samples, 2)))
    scales = tf.constant(1 + rng.random((pairs // 2, samples, 1)))

    def expansion():
        return kernels.expand_taps(coefficients, basis).scale_rows(tf.repeat(scales, 2, 0))

    return expansion, [coefficients, scales]


@pytest.mark.ci
@pytest.mark.parametrize("samples", [20, 1030])
@pytest.mark.parametrize(
    "kind", ["tensor", "paths", pytest.param("changed paths", marks=pytest.mark.slow), "expansion"]
)
def test_the_channel(backend, rng, kind, samples):
    taps, sources = compact_taps(kind, rng, 2 * 3 * 2, samples)
    s = tf.constant(dense.gaussian(rng, 2, 2, samples))

    def theirs():
        h = tf.reshape(taps().dense, [2, 3, 2, samples, 9])
        padded = tf.pad(s, [(0, 0), (0, 0), (8, 0)])[:, None]
        echoes = [h[..., lag] * padded[..., 8 - lag :][..., :samples] for lag in range(9)]
        return tf.reduce_sum(sum(echoes), 2)

    def ours():
        return kernels.propagate(s, taps().split_pairs((3, 2)))

    weights = [dense.gaussian(rng, 2, 3, samples)]
    assert_close(*(gradients(f, [s, *sources], weights) for f in (ours, theirs)))


@pytest.mark.parametrize("inverse", [False, True])
def test_the_transform(backend, rng, inverse):
    frame = afdm.Frame(chirps(8)(), "zp", 0)
    x, weights = tf.constant(dense.gaussian(rng, 3, 8)), [dense.gaussian(rng, 3, 8)]
    layer = (afdm.AFDMModulator if inverse else afdm.AFDMDemodulator)(frame, **DOUBLE)

    def theirs():
        a = matrix_and_guard(frame)[0]
        return x @ (tf.math.conj(a) if inverse else tf.transpose(a))

    sources = [x, *(weight.value for weight in layer.trainable_weights)]
    assert_close(*(gradients(f, sources, weights) for f in (lambda: layer(x), theirs)))


@pytest.mark.ci
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize(("kind", "bits"), [("pam", 1), ("qam", 2), ("qam", 6), ("custom", 3)])
def test_the_demapper_against_sionnas(backend, rng, method, kind, bits):
    y, no = tf.constant(dense.gaussian(rng, 4200)), tf.constant(0.05 + rng.random(4200))
    if kind == "custom":
        points = afdm.TrainableConstellation(dense.gaussian(rng, 2**bits), **DOUBLE)
    else:
        points = mapping.Constellation(kind, bits, **DOUBLE)
    ours, theirs = (x.Demapper(method, constellation=points, **DOUBLE) for x in (afdm, mapping))
    sources = [y, no, *(weight.value for weight in ours.trainable_weights)]
    weights = [rng.normal(size=4200 * bits)]
    assert_close(*(gradients(lambda f=f: f(y, no), sources, weights) for f in (ours, theirs)))


@pytest.mark.parametrize("axes", [0, 1, 2])
def test_the_posterior_moments(backend, rng, axes):
    y, no = tf.constant(dense.gaussian(rng, 37)), tf.constant(0.05 + rng.random(37))
    levels = np.array([1.0, 3, -1, -3]) / 3
    grid = (levels[:, None] + 1j * levels * (axes - 1)).ravel()
    points = tf.constant(grid if axes else dense.gaussian(rng, 8))

    def theirs():
        weights = tf.nn.softmax(-(tf.abs(y[:, None] - points) ** 2) / no[:, None])
        mean = tf.reduce_sum(tf.cast(weights, y.dtype) * points, 1)
        return mean, tf.reduce_sum(weights * tf.abs(mean[:, None] - points) ** 2, 1)

    def ours():
        return kernels.moments(y, no, None, tf.constant(levels) if axes else points, axes)

    weights = dense.gaussian(rng, 37), rng.normal(size=37)
    assert_close(ours(), theirs())
    sources = [y, no] if axes else [y, no, points]
    assert_close(*(gradients(f, sources, weights) for f in (ours, theirs)))


@pytest.mark.parametrize(("groups", "size", "solves"), [(3, 5, 3), (7, 1, 1), (1, 2, 2)])
def test_sparse_bayes(rng, groups, size, solves):
    n = groups * size
    roots, matched = (tf.constant(dense.gaussian(rng, 3, n, k)) for k in (n, 1))
    powers = tf.constant(0.1 + rng.random((3, groups)))
    row, column = np.tril_indices(n)

    def ours():
        gram = tf.reshape(roots @ tf.linalg.adjoint(roots), [3, -1])
        lower = tf.gather(gram, row * n + column, axis=1)
        packed = tf.reshape(tf.stack([tf.math.real(lower), tf.math.imag(lower)], -1), [3, -1])
        return kernels.sparse_bayes(packed, matched[..., 0], powers, solves)

    def theirs():
        learnt = powers
        for solve in range(solves):
            prior = tf.linalg.diag(tf.cast(1 / tf.repeat(learnt, size, 1), roots.dtype))
            covariance = tf.linalg.inv(roots @ tf.linalg.adjoint(roots) + prior)
            c = tf.reshape(covariance @ matched, [3, groups, size])
            blocks = tf.reshape(tf.math.real(covariance), [3, groups, size, groups, size])
            blocks = tf.stack([blocks[:, g, :, g] for g in range(groups)], 1)
            if solve < solves - 1:
                learnt = tf.reduce_sum(abs(c) ** 2, 2) / (size - tf.linalg.trace(blocks) / learnt)
        return c, tf.reduce_sum(blocks, 1), learnt

    weights = dense.gaussian(rng, 3, n), rng.normal(size=(3, size**2)), rng.normal(size=(3, groups))
    assert_close(*(gradients(f, [roots, matched, powers], weights) for f in (ours, theirs)))
