import itertools

import dense
import numpy as np
import pytest
import scipy.special
import tensorflow as tf
from sionna.phy.mapping import pam, qam
from support import TOLERANCE, small, transmit

import sionna_afdm as afdm

C1, C2 = 0.0731, 0.013
# N, guard, use_tail, delays, batch
CASES = [
    (17, "zp", True, [0], 1),
    (16, "zp", False, [0, 1, 4], 17),
    (6, "zp", True, [2, 2, 5], 17),
    (9, "zp", False, [2, 3], 1),
    (17, "cpp", True, [0, 1, 1, 3], 17),
    (5, "cp", True, [1, 4], 3),
]


class Problem:
    """Random frames, with taps that change freely from sample to sample."""

    def __init__(self, rng, n, guard, use_tail, delays, batch, waveform=None, a=None):
        self.frame = afdm.Frame(waveform or afdm.AFDM(n, c1=C1, c2=C2), guard, max(delays) + 1)
        self.a, self.use_tail = dense.daft(n, C1, C2) if a is None else a, use_tail
        samples = self.frame.num_samples
        h = np.zeros((batch, samples, max(delays) + 1), complex)
        for delay in delays:
            h[..., delay] += dense.gaussian(rng, batch, samples) / len(delays) ** 0.5
        self.inputs = dense.gaussian(rng, batch, samples), h, rng.uniform(0.05, 0.5, batch)

    def __iter__(self):
        frame = self.frame
        for r, h, no in zip(*self.inputs, strict=True):
            c1 = getattr(frame.waveform, "c1", 0)
            matrix, rows = dense.model(h, frame.num_subcarriers, frame.guard, c1, self.use_tail)
            yield matrix, r[rows], no

    def run(self, receiver, precision="double", **options):
        layer = receiver(self.frame, use_tail=self.use_tail, precision=precision, **options)
        return tf.nest.map_structure(np.asarray, layer(*self.inputs))

    def check_mmse(self, receiver, precision="double", **options):
        x_hat, no_eff = self.run(receiver, precision, **options)
        raw, gain = map(np.array, zip(*(dense.mmse(m, self.a, r, no) for m, r, no in self)))  # noqa: B905
        if options.get("sinr") == "mean":
            gain = gain.mean(1, keepdims=True) + 0 * gain
        np.testing.assert_allclose(1 / (1 + no_eff), gain, atol=TOLERANCE[precision])
        np.testing.assert_allclose(x_hat * gain, raw, atol=TOLERANCE[precision])

    def check_mrc(self, counts, precision="double"):
        sweeps = np.array([dense.mrc_sweeps(*frame, max(counts)) for frame in self])
        for count in counts:
            x_hat, _ = self.run(afdm.MRCTDEqualizer, precision, num_iter=count, unbiased=False)
            expected = sweeps[:, count - 1] @ self.a.T
            np.testing.assert_allclose(x_hat, expected, atol=TOLERANCE[precision])


def modes(backend, case):
    """Portable kernels take seconds to compile, so there the cases take turns."""
    everything = list(itertools.product(["mean", "exact"], TOLERANCE))
    if backend == "native":
        return everything
    return [everything[(0, 3, 1, 2, 3, 0)[CASES.index(case)]]]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_banded_mmse(backend, rng, case):
    problem = Problem(rng, *case)
    for sinr, precision in modes(backend, case):
        problem.check_mmse(afdm.BandedMMSEEqualizer, precision, sinr=sinr)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_mrc_td_sweeps(backend, rng, case):
    problem = Problem(rng, *case)
    turn = CASES.index(case) % 2
    if backend == "native" or not turn:
        problem.check_mrc([1, 2, 3, 4] if backend == "native" else [3])
    if backend == "native" or turn:
        problem.check_mrc([2], "single")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_dense_mmse(rng, case):
    for precision in TOLERANCE:
        Problem(rng, *case).check_mmse(afdm.DenseMMSEEqualizer, precision)


@pytest.mark.slow
def test_wide_band(backend, rng):
    Problem(rng, 24, "zp", True, [0, 9, 22], 2).check_mmse(afdm.BandedMMSEEqualizer, sinr="mean")


@pytest.mark.parametrize(
    ("guard", "q"), [("zp", q) for q in range(1, 22)] + [("cpp", q) for q in range(1, 11)]
)
def test_each_width_with_a_kernel_of_its_own(rng, guard, q):
    if afdm.get_backend() != "native":
        pytest.skip("only the native kernels are specialised")
    Problem(rng, 32, guard, True, range(q + 1), 35).check_mmse(
        afdm.BandedMMSEEqualizer, "single", sinr="mean"
    )


@pytest.mark.parametrize("seed", range(25))
def test_random_geometries(seed):
    if afdm.get_backend() != "native":
        pytest.skip("each geometry takes the portable kernels seconds to compile")
    rng = np.random.default_rng(seed)
    n, guard = int(rng.integers(1, 40)), rng.choice(["zp", "cpp", "cp"]).item()
    delays = rng.integers(0, n + 3 if guard == "zp" else n, rng.integers(1, 6)).tolist()
    problem = Problem(rng, n, guard, guard != "zp" or min(delays) > 0, delays, rng.integers(1, 35))
    problem.check_mmse(afdm.BandedMMSEEqualizer, sinr="exact")
    problem.check_mrc([2])


@pytest.mark.parametrize(
    ("guard", "waveform", "a"),
    [
        ("zp", afdm.OTFS(3, 4), dense.zak(3, 4)),
        ("cp", afdm.OTFS(4, 3), dense.zak(4, 3)),
        ("cpp", afdm.OCDM(11), dense.fresnel(11)),
    ],
    ids=["zp-otfs", "cp-otfs", "ocdm"],
)
def test_other_waveforms(backend, rng, guard, waveform, a):
    problem = Problem(rng, len(a), guard, True, [0, 2], 3, waveform, a)
    problem.check_mmse(afdm.BandedMMSEEqualizer, sinr="exact")
    if backend == "native":
        problem.check_mmse(afdm.DenseMMSEEqualizer)
        problem.check_mmse(afdm.EPEqualizer, num_iter=1, sinr="exact")
        problem.check_mrc([2])


def test_each_frame_stops_on_its_own(backend, rng):
    problem = Problem(rng, 16, "zp", True, [0, 1, 2], 17)
    x_hat, _ = problem.run(afdm.MRCTDEqualizer, num_iter=30, tol=0.02, unbiased=False)
    stops = set()
    for estimate, frame in zip(x_hat, problem, strict=True):
        sweeps = np.array(dense.mrc_sweeps(*frame, 30))
        stop = np.flatnonzero(np.linalg.norm(np.diff(sweeps, axis=0, prepend=0), axis=1) < 0.02)[0]
        np.testing.assert_allclose(estimate, problem.a @ sweeps[stop], atol=1e-9)
        stops.add(stop)
    assert len(stops) > 2


@pytest.mark.parametrize("waveform", [afdm.AFDM(16, c1=C1), afdm.OFDM(16)])
def test_both_paths_predict_the_same_mrc_error(backend, rng, waveform):
    problem = Problem(rng, 16, "zp", True, [0, 3], 5, waveform)
    with afdm.use_backend("portable"):
        expected = problem.run(afdm.MRCTDEqualizer, num_iter=5, tol=0.1)
    actual = problem.run(afdm.MRCTDEqualizer, num_iter=5, tol=0.1)
    np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("guard", ["zp", "cpp"])
@pytest.mark.parametrize("receiver", [afdm.BandedMMSEEqualizer, afdm.MRCTDEqualizer])
def test_taps_from_the_channel_equal_a_plain_copy(rng, guard, receiver):
    """The kernels form the channel's taps from its paths, and read a copy from memory."""
    frame, paths = small(guard, afdm.AFDM(100, max_doppler=1))
    channel = afdm.DoublySelectiveChannel(frame, paths, precision="double")
    r, h = channel(dense.gaussian(rng, 2, 9, 104), 0.1)
    equalizer = receiver(frame, precision="double")
    np.testing.assert_allclose(equalizer(r, h, 0.1), equalizer(r, h.numpy(), 0.1), atol=1e-9)
    np.testing.assert_allclose(equalizer(r, 2 * h, 0.4)[0] * 2, equalizer(r, h, 0.1)[0], atol=1e-9)


def test_batch_axes_broadcast_and_sionnas_extra_samples_are_cropped(rng):
    frame, _ = small()
    r, h = dense.gaussian(rng, 2, 3, 39), dense.gaussian(rng, 39, 4)
    equalizer = afdm.BandedMMSEEqualizer(frame)
    x_hat, no_eff = equalizer(r, h, [0.1, 0.3])
    assert x_hat.shape == no_eff.shape == (2, 3, 32)
    np.testing.assert_allclose(x_hat[1, 2], equalizer(r[1, 2, :36], h[:36], 0.3)[0], atol=1e-5)


def test_error_variance_acts_as_coloured_noise(rng):
    problem = Problem(rng, 12, "zp", True, [0, 2], 1)
    err_var = rng.uniform(0, 1, 15)
    layer = afdm.BandedMMSEEqualizer(problem.frame, unbiased=False, precision="double")
    ((matrix, r, no),) = problem
    covariance = matrix @ matrix.conj().T + np.diag(no + err_var)
    expected = problem.a @ matrix.conj().T @ np.linalg.solve(covariance, r)
    np.testing.assert_allclose(layer(*problem.inputs, err_var)[0][0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "bits", "guard", "use_tail"),
    [(1, 2, "zp", True), (7, 1, "zp", False), (4, 2, "cpp", True), (3, 4, "zp", True)],
)
def test_ml_equals_brute_force(rng, n, bits, guard, use_tail):
    problem = Problem(rng, n, guard, use_tail, [0, 2], 5)
    points = (pam if bits == 1 else qam)(bits, precision="double")
    labels = np.array(list(itertools.product([0, 1], repeat=n * bits)))
    candidates = np.array(list(itertools.product(points, repeat=n))) @ problem.a.conj()
    llr, maxlog, hard = (
        problem.run(afdm.MLDetector, num_bits_per_symbol=bits, **options)
        for options in ({}, {"demapping_method": "maxlog"}, {"hard_out": True})
    )
    for i, (matrix, r, no) in enumerate(problem):
        logits = -(abs(r - candidates @ matrix.T) ** 2).sum(1) / no
        np.testing.assert_array_equal(hard[i], labels[logits.argmax()])
        for actual, reduce in ((llr, scipy.special.logsumexp), (maxlog, np.max)):
            expected = [reduce(logits[bit == 1]) - reduce(logits[bit == 0]) for bit in labels.T]
            np.testing.assert_allclose(actual[i], expected, atol=1e-9)


def test_ml_searches_a_million_frames_in_chunks(rng):
    frame, bits = afdm.Frame(afdm.OFDM(10), "zp", 3), rng.integers(0, 2, (11, 20))
    s = transmit(frame, afdm.Mapper("qam", 2)(bits))
    r, h = afdm.DoublySelectiveChannel(frame, small()[1])(s)
    np.testing.assert_array_equal(afdm.MLDetector(frame, 2, hard_out=True)(r, h, 0.0), bits)
