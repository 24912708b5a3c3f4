"""With pilots, the MMSE is that over the data symbols alone."""

import dense
import numpy as np
import pytest
from support import assert_agrees, assert_gradient_of_taps, measure, small

import sionna_afdm as afdm

NO = 0.05


def scene(rng, n, guard, tx=None):
    pilots = afdm.EmbeddedPilots(2, 1, num_zeros=7)
    frame = afdm.Frame(afdm.AFDM(n, max_doppler=1), guard, 3, pilots=pilots, num_tx_ant=tx)
    h = dense.gaussian(rng, 2, *frame.antenna_shape, n + 3, 3) / 3**0.5
    return frame, dense.gaussian(rng, 2, *frame.rx_shape, n + 3), h


def data_mmse(frame, r, h):
    waveform, tx, n = frame.waveform, frame.num_streams, frame.num_subcarriers
    h, r = h.reshape(-1, tx, *h.shape[-2:]), np.atleast_2d(r)
    matrix, y = dense.antenna_model(h, r, n, frame.guard, waveform.c1)
    effective = matrix @ np.kron(np.eye(tx), dense.daft(n, waveform.c1, waveform.c2).conj().T)
    y, data = y - effective @ frame.pilot_symbols.ravel(), frame.joint_data_mask > 0
    raw, gain = dense.mmse(effective[:, data], np.eye(data.sum()), y, NO)
    return raw, gain


def of_data(frame, x):
    return np.asarray(x)[0][..., frame.data_indices].ravel()


@pytest.mark.parametrize(
    ("n", "guard", "tx"), [(32, "zp", None), (32, "cpp", 2), (27, "cpp", None)]
)
def test_exact(n, guard, tx, backend, rng):
    frame, r, h = scene(rng, n, guard, tx)
    raw, gain = data_mmse(frame, r[0], h[0])
    banded = afdm.BandedMMSEEqualizer(frame, sinr="exact", precision="double")
    for equalizer in (banded, afdm.DenseMMSEEqualizer(frame, precision="double")):
        x_hat, no_eff = equalizer(r, h, NO)
        np.testing.assert_allclose(of_data(frame, x_hat), raw / gain, atol=1e-9)
        np.testing.assert_allclose(of_data(frame, no_eff), 1 / gain - 1, atol=1e-9)


def test_a_few_steps_come_close(backend, rng):
    frame, r, h = scene(rng, 64, "zp")
    raw, gain = data_mmse(frame, r[0], h[0])
    x_hat, no_eff = afdm.BandedMMSEEqualizer(frame, unbiased=False)(r, h, NO)
    np.testing.assert_allclose(of_data(frame, x_hat), raw, atol=0.01)
    np.testing.assert_allclose(of_data(frame, no_eff), 1 / gain.mean() - 1, rtol=0.15)


@pytest.mark.slow
def test_gradient(rng):
    frame, r, h = scene(rng, 32, "zp")
    equalizer = afdm.BandedMMSEEqualizer(frame, precision="double")
    assert_gradient_of_taps(equalizer, r, h, dense.gaussian(rng, *h.shape), 1e-4)


@pytest.mark.ci
def test_the_theory_meets_the_simulation_and_ep_is_better():
    waveform = afdm.AFDM(128, max_doppler=1, doppler_margin=1)
    frame, paths = small("zp", waveform, pilots=afdm.EmbeddedPilots(3, 1))
    mmse = measure(afdm.Link(frame, paths, None, 4), [12, 18], 4096)
    assert_agrees(mmse, *afdm.theory.mmse_ber(frame, paths, [12, 18], 4, return_std=True))
    assert all(
        measure(afdm.Link(frame, paths, afdm.EPEqualizer(frame, 4)), [12, 18], 4096).ber < mmse.ber
    )
