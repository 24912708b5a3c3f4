"""Single precision at an SNR that it cannot factor, against dense NumPy in double precision."""

import itertools

import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import qam
from support import small, xla

import sionna_afdm as afdm

NO = 1e-8
ci, slow = pytest.mark.ci, pytest.mark.slow
MMSE, OFDM = afdm.BandedMMSEEqualizer, afdm.OFDM(32)
PILOTS = afdm.EmbeddedPilots(3, 0)


def received(frame, paths, rng, count=4, no=NO):
    shape = (count, *frame.stream_shape, frame.num_subcarriers)
    x = rng.choice(qam(4), shape) * frame.data_mask + frame.pilot_symbols
    s = frame.samples_of(tf.constant(x.reshape(-1, shape[-1]), tf.complex64))
    return afdm.DoublySelectiveChannel(frame, paths)(tf.reshape(s, [*shape[:-1], -1]), no)


def exact_mmse(frame, r, h):
    """The biased estimate of the data and its error variances, for one frame of chirps."""
    n, c1, c2 = frame.num_subcarriers, frame.waveform.c1, frame.waveform.c2
    r, h = np.asarray(r, complex), np.asarray(h, complex)
    if frame.antenna_shape:
        matrix, y = dense.antenna_model(h, r, n, frame.guard, c1)
    else:
        matrix, rows = dense.model(h, n, frame.guard, c1)
        y = r[rows]
    effective = matrix @ np.kron(np.eye(frame.num_streams), dense.daft(n, c1, c2)).conj().T
    y = y - effective @ frame.pilot_symbols.ravel()
    effective = effective[:, frame.joint_data_mask > 0]
    x, gains = dense.mmse(effective, np.eye(effective.shape[1]), y, NO)
    return x, 1 - gains


def case(name, kind, guard="zp", waveform=None, options=None, marks=slow, **of_frame):
    return pytest.param(kind, (guard, waveform), of_frame, options or {}, id=name, marks=marks)


@pytest.mark.parametrize(
    ("kind", "form", "of_frame", "options"),
    [
        case("mean", MMSE, marks=()),
        case("OFDM", MMSE, "cp", OFDM),
        case("antennas", MMSE, "cpp", num_tx_ant=2, num_rx_ant=2),
        case("pilots", MMSE, "cp", OFDM, pilots=PILOTS),
        case("iterative", MMSE, options={"solver": "iterative"}),
        case("dense", afdm.DenseMMSEEqualizer, "cpp"),
        case("MRC-TD", afdm.MRCTDEqualizer, "cp", OFDM),
    ],
)
def test_linear_equalizers(backend, kind, form, of_frame, options, rng):
    frame, paths = small(*form, **of_frame)
    r, h = received(frame, paths, rng)
    outputs = kind(frame, unbiased=False, **options)(r, h, NO)
    x_hat, no_eff = (np.asarray(y, complex)[..., frame.data_indices] for y in outputs)
    for i in range(len(r)):
        x, errors = exact_mmse(frame, r[i], h[i])
        assert np.mean(abs(x_hat[i].ravel() - x) ** 2) < 0.01 * errors.mean()
        found = (no_eff[i] / (1 + no_eff[i])).real.ravel()
        # The iterative solver measures its error with at most 16 probes.
        assert found.mean() == pytest.approx(errors.mean(), rel=0.6 if options else 0.01)


@ci
def test_one_program_serves_strong_and_weak_noise(rng):
    frame, paths = small()
    r, h = received(frame, paths, rng)
    equalize = xla(lambda no: MMSE(frame)(r, h, no)[1])
    for no in (1e-2, NO):
        expected = MMSE(frame, precision="double")(r, h, no)[1]
        np.testing.assert_allclose(equalize(tf.constant(no)), expected, rtol=1e-3)


@slow
@pytest.mark.parametrize(("kind", "no"), [(MMSE, 2e-5), (afdm.ZFEqualizer, 1e-10)])
def test_each_subcarriers_error_beside_pilots(kind, no, rng):
    """A null on the pilots' zeros makes the data's error a small difference."""
    frame, paths = small("cp", OFDM, pilots=PILOTS)
    r, h = received(frame, paths, rng, 256)
    power = np.mean(np.sum(abs(h.numpy()) ** 2, 2), 1)
    h = h.numpy() / np.sqrt(power)[:, None, None]
    no_eff = kind(frame)(r, h, no)[1].numpy()[:, frame.data_indices]
    sent = dense.daft(32, 0, 0).conj().T[:, frame.data_indices]
    effective = np.array([dense.model(x.astype(complex), 32, "cp")[0] @ sent for x in h])
    psi = effective.conj().swapaxes(1, 2) @ effective + no * np.eye(sent.shape[1])
    errors = no * np.diagonal(np.linalg.inv(psi), 0, 1, 2).real
    is_usable = errors < 1e5 * no  # The others lie in a null.
    np.testing.assert_allclose(no_eff[is_usable], (errors / (1 - errors))[is_usable], rtol=0.1)


@slow
def test_pilots_across_segments(rng):
    frame = afdm.Frame(afdm.OTFS(8, 4), "cp", 3, num_blocks=4, pilots=afdm.EmbeddedPilots(1, 0))
    r, h = received(frame, small()[1], rng)
    found, expected = (MMSE(frame, precision=x)(r, h, NO) for x in ("single", "double"))
    np.testing.assert_allclose(found[1], expected[1], rtol=0.01)
    assert np.mean(abs(found[0].numpy() - expected[0].numpy()) ** 2) < 0.01 * np.mean(expected[1])


@slow
@pytest.mark.parametrize("kind", [afdm.MLDetector, afdm.KBestDetector, afdm.MessagePassingDetector])
def test_detectors_on_a_subcarrier_in_a_deep_null(kind, rng):
    """The second of two subcarriers is 66 dB weaker than the first."""
    frame, points = afdm.Frame(afdm.OFDM(2), "cp", 1), qam(4, precision="double")
    r, h = received(frame, afdm.FixedPaths([0.5, 0.4995], [0, 1], [0, 0]), rng, 16)
    candidates = np.array(list(itertools.product(points, repeat=2))) @ dense.daft(2, 0, 0).conj()
    labels = np.array(list(itertools.product([0, 1], repeat=8)))
    options = {"k": 256} if kind is afdm.KBestDetector else {}
    for llr, y, taps in zip(kind(frame, 4, **options)(r, h, NO), r, h, strict=True):
        matrix, rows = dense.model(np.asarray(taps, complex), 2, "cp")
        logits = -np.sum(abs(y.numpy()[rows] - candidates @ matrix.T) ** 2, 1) / NO
        sums = [[np.logaddexp.reduce(logits[x == bit]) for x in labels.T] for bit in (1, 0)]
        np.testing.assert_allclose(llr[4:], np.subtract(*sums)[4:], atol=0.2, rtol=0.02)


@slow
@pytest.mark.parametrize("of_frame", [{}, {"pilots": PILOTS}], ids=["plain", "pilots"])
def test_the_gradient_follows_the_weak_noise(of_frame, rng):
    frame, paths = small("cp", OFDM, **of_frame)
    r, h = received(frame, paths, rng)

    def loss(no, precision):
        no_eff = MMSE(frame, precision=precision)(r, h, no)[1]
        return tf.reduce_sum(tf.math.log(tf.gather(no_eff, frame.data_indices, axis=1)))

    with tf.GradientTape() as tape:
        tape.watch(no := tf.constant(NO))
        value = loss(no, "single")
    slope = (loss(1.01 * NO, "double") - loss(0.99 * NO, "double")) / (0.02 * NO)
    assert float(tape.gradient(value, no)) == pytest.approx(float(slope), rel=0.01)
