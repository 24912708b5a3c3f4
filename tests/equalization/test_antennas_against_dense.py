import itertools

import dense
import numpy as np
import pytest
from scipy.stats import unitary_group
from sionna.phy.mapping import qam
from support import assert_gradient_of_taps

import sionna_afdm as afdm

N, C1, C2, NO = 9, 0.19, 0.07, 0.3
DAFT = dense.daft(N, C1, C2)
SHAPES = [(1, 3), (2, 2), (3, 2), (4, 4)]
CASES = list(itertools.product(SHAPES, ["zp", "cpp", "cp"]))
QUICK = [((1, 3), "cp"), ((2, 2), "zp"), ((3, 2), "cpp")]
ALL_CASES = [pytest.param(*x, marks=[] if x in QUICK else pytest.mark.slow) for x in CASES]


def scene(rng, antennas, guard, waveform=None, batch=3, taps=3):
    tx, rx = antennas
    waveform = waveform or afdm.AFDM(N, c1=C1, c2=C2)
    frame = afdm.Frame(waveform, guard, taps, num_tx_ant=tx, num_rx_ant=rx)
    h = dense.gaussian(rng, batch, rx, tx, frame.num_samples, taps) / taps**0.5
    return frame, dense.gaussian(rng, batch, rx, frame.num_samples), h


def check_mmse(equalizer, r, h, a, tolerance=1e-9):
    x_hat, no_eff = equalizer(r, h, NO)
    tx, mean = h.shape[2], getattr(equalizer, "sinr", "") == "mean"
    for i in (0, -1):
        matrix, y = dense.antenna_model(h[i], r[i], len(a), equalizer.frame.guard, C1)
        raw, gain = (x.reshape(tx, -1) for x in dense.mmse(matrix, np.kron(np.eye(tx), a), y, NO))
        gain = gain.mean(1, keepdims=True) + 0 * gain if mean else gain
        np.testing.assert_allclose(x_hat[i], raw / gain, atol=tolerance)
        np.testing.assert_allclose(no_eff[i], 1 / gain - 1, atol=tolerance)


@pytest.mark.parametrize(("antennas", "guard"), ALL_CASES)
def test_mmse(antennas, guard, backend, rng):
    frame, r, h = scene(rng, antennas, guard)
    check_mmse(afdm.BandedMMSEEqualizer(frame, sinr="exact", precision="double"), r, h, DAFT)


@pytest.mark.parametrize(("antennas", "guard"), CASES)
def test_the_mean_sinr_in_single_precision(antennas, guard, rng):
    frame, r, h = scene(rng, antennas, guard, afdm.AFDM(32, c1=C1, c2=C2), batch=19, taps=6)
    check_mmse(afdm.BandedMMSEEqualizer(frame, sinr="mean"), r, h, dense.daft(32, C1, C2), 2e-4)


def test_dense_mmse_and_any_waveform(backend, rng):
    a = unitary_group.rvs(N, random_state=1)
    frame, r, h = scene(rng, (3, 2), "zp", afdm.UnitaryWaveform(a))
    check_mmse(afdm.DenseMMSEEqualizer(frame, precision="double"), r, h, a)
    check_mmse(afdm.BandedMMSEEqualizer(frame, sinr="exact", precision="double"), r, h, a)


@pytest.mark.parametrize("guard", ["zp", "cpp"])
def test_mrc_sweeps_over_the_interleaved_streams(guard, backend, rng):
    frame, r, h = scene(rng, (2, 3), guard)
    x_hat, _ = afdm.MRCTDEqualizer(frame, 3, tol=0, unbiased=False, precision="double")(r, h, NO)
    matrix, y = dense.antenna_model(h[0], r[0], N, guard, C1)
    order = np.arange(2 * N).reshape(2, N).T.ravel()
    s = dense.mrc_sweeps(matrix[:, order], y, NO, 3)[-1].reshape(N, 2).T
    np.testing.assert_allclose(x_hat[0], s @ DAFT.T, atol=1e-9)


def test_ml(rng):
    frame, r, h = scene(rng, (2, 2), "zp", afdm.AFDM(3, c1=C1, c2=C2))
    bits = afdm.MLDetector(frame, 2, hard_out=True)(r, h, NO)
    digits = np.array(list(itertools.product(range(4), repeat=6)))
    for i in range(3):
        matrix, y = dense.antenna_model(h[i], r[i], 3, "zp")
        effective = matrix @ np.kron(np.eye(2), dense.daft(3, C1, C2).conj().T)
        best = digits[np.linalg.norm(qam(2)[digits] @ effective.T - y, axis=1).argmin()]
        assert np.reshape(bits[i], (6, 2)).dot([2, 1]).tolist() == best.tolist()


@pytest.mark.parametrize("kind", [afdm.BandedMMSEEqualizer, afdm.MRCTDEqualizer, afdm.EPEqualizer])
def test_more_streams_than_antennas_stay_finite_without_noise(kind, rng):
    frame, r, h = scene(rng, (4, 1), "zp", afdm.AFDM(64, max_doppler=1), batch=16)
    assert all(np.isfinite(x).all() for x in kind(frame)(r, h, 0.0))


@pytest.mark.ci
def test_gradient_of_the_taps(rng):
    frame, r, h = scene(rng, (2, 2), "zp", batch=1, taps=2)
    equalizer = afdm.BandedMMSEEqualizer(frame, precision="double")
    assert_gradient_of_taps(equalizer, r, h, dense.gaussian(rng, *h.shape), 1e-6)
