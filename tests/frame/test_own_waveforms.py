"""Waveforms without the chirp-FFT form, against dense NumPy."""

import dense
import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import block_diag
from scipy.stats import unitary_group
from support import assert_agrees, measure, transmit

import sionna_afdm as afdm

N, A = 11, unitary_group.rvs(11, random_state=1)
PATHS = afdm.RayleighPaths([0, 1, 3], max_doppler=0.5)


class InNumPy(afdm.Waveform):
    def __init__(self, matrix):
        self.matrix, self.num_subcarriers = matrix, len(matrix)

    def modulate(self, x):
        return np.asarray(x) @ self.matrix.conj()

    def demodulate(self, s):
        return np.asarray(s) @ self.matrix.T


@pytest.mark.parametrize("guard", ["zp", "cp", "cpp"])
def test_linear_receivers(guard, backend, rng):
    frame = afdm.Frame(afdm.UnitaryWaveform(A), guard, 4)
    x, h, r = dense.gaussian(rng, N), dense.gaussian(rng, N + 4, 4), dense.gaussian(rng, N + 4)
    sent = dense.guard_matrix(N, guard, 4) @ A.conj().T @ x
    np.testing.assert_allclose(transmit(frame, x, "double"), sent, atol=1e-9)
    matrix, rows = dense.model(h, N, guard)
    raw, gain = dense.mmse(matrix, A, r[rows], 0.3)
    banded = afdm.BandedMMSEEqualizer(frame, sinr="exact", precision="double")
    for equalizer in (banded, afdm.DenseMMSEEqualizer(frame, precision="double")):
        x_hat, no_eff = equalizer(r, h, 0.3)
        np.testing.assert_allclose(x_hat, raw / gain, atol=1e-9)
        np.testing.assert_allclose(no_eff, 1 / gain - 1, atol=1e-9)
    mrc = afdm.MRCTDEqualizer(frame, 3, tol=0, unbiased=False, precision="double")
    expected = A @ dense.mrc_sweeps(matrix, r[rows], 0.3, 3)[-1]
    np.testing.assert_allclose(mrc(r, h, 0.3)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("waveform", "matrix"),
    [
        (afdm.SingleCarrier(12), np.eye(12)),
        (afdm.DFTsOFDM(12, 1), dense.daft(12, 0, 0)),
        (
            afdm.DFTsOFDM(12, 4),
            block_diag(*[dense.daft(4, 0, 0).conj()] * 3) @ dense.daft(12, 0, 0),
        ),
    ],
)
def test_the_papr_baselines(waveform, matrix):
    found = afdm.matrices.daft_matrix(afdm.Frame(waveform, "zp", 0))
    np.testing.assert_allclose(found, matrix, atol=1e-6)


@pytest.mark.parametrize("kind", [afdm.UnitaryWaveform, InNumPy])
def test_theory_and_plots_are_those_of_the_built_in_waveform(kind):
    built_in = afdm.Frame(afdm.AFDM(4, c1=0.375, c2=0.1), "zp", 3)
    own = afdm.Frame(kind(dense.daft(4, 0.375, 0.1)), "zp", 3)
    fixed = afdm.FixedPaths([1, 0.5j], [0, 1], [0.2, -0.3])
    fading = afdm.RayleighPaths([0, 1], dopplers=[0, 0.5])
    for function in (
        lambda frame: afdm.theory.mmse_ber(frame, fixed, [3, 8]),
        lambda frame: afdm.theory.matched_filter_ber(frame, fixed, [3, 8]),
        lambda frame: afdm.theory.ml_ber_bound(frame, fading, [10, 20], 1),
        lambda frame: afdm.plots.papr(frame, num_frames=4096).mean(),
    ):
        np.testing.assert_allclose(function(own), function(built_in), rtol=0.03)
    assert afdm.plots.plot_spectrum(own).lines


@pytest.mark.parametrize("kind", [afdm.EPEqualizer, lambda frame: afdm.MLDetector(frame, 2)])
def test_nonlinear_receivers_see_no_difference(kind, rng):
    frames = [
        afdm.Frame(waveform, "zp", 2)
        for waveform in (afdm.AFDM(6, c1=0.25, c2=0.1), InNumPy(dense.daft(6, 0.25, 0.1)))
    ]
    r, h = dense.gaussian(rng, 5, 8), dense.gaussian(rng, 5, 8, 3)
    built_in, own = (tf.nest.flatten(kind(frame)(r, h, 0.5))[0] for frame in frames)
    np.testing.assert_allclose(own, built_in, atol=2e-3)


def test_a_link_meets_its_theory():
    frame = afdm.Frame(afdm.UnitaryWaveform(unitary_group.rvs(32, random_state=1)), "cp", 4)
    expected, spread = afdm.theory.mmse_ber(frame, PATHS, [6], return_std=True)
    assert_agrees(measure(afdm.Link(frame, PATHS), [6], 4096), expected, spread)


@pytest.mark.parametrize("matrix", [2 * A, A[:5], np.ones((3, 3)), A * np.nan])
def test_a_matrix_must_be_unitary(matrix):
    with pytest.raises(ValueError, match="unitary|finite"):
        afdm.Frame(afdm.UnitaryWaveform(matrix), "zp", 0)


@pytest.mark.parametrize(
    "modulate", [lambda x: x[:, 1:], np.real, lambda x: 2 * x, np.conj, lambda x: None]
)
def test_a_broken_waveform_hears_the_contract(modulate):
    waveform = InNumPy(A)
    waveform.modulate = lambda x: modulate(np.asarray(x))
    with pytest.raises((TypeError, ValueError), match="contract of a waveform"):
        afdm.Frame(waveform, "zp", 0)
