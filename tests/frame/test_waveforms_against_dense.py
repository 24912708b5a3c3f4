import dense
import numpy as np
import pytest
import scipy.fft
from sionna.phy.ofdm import OFDMModulator
from support import TOLERANCE, transmit

import sionna_afdm as afdm

WAVEFORMS = [
    (afdm.AFDM(16, max_doppler=1, c2=0.01), dense.daft(16, 3 / 32, 0.01)),
    (afdm.AFDM(32, max_doppler=0.3, doppler_margin=1, c2=0), dense.daft(32, 5 / 64, 0)),
    (afdm.AFDM(17, c1=0.0731, c2=0.2), dense.daft(17, 0.0731, 0.2)),
    (afdm.OFDM(1), np.eye(1)),
    (afdm.OFDM(128), dense.daft(128, 0, 0)),
    (afdm.OCDM(8), dense.fresnel(8)),
    (afdm.OCDM(9), dense.fresnel(9)),
    (afdm.OTFS(3, 8), dense.zak(3, 8)),
    (afdm.OTFS(4, 5), dense.zak(4, 5)),
]


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize(("waveform", "a"), WAVEFORMS, ids=[repr(w) for w, _ in WAVEFORMS])
def test_transforms(backend, rng, waveform, a, precision):
    frame, x = afdm.Frame(waveform, guard_length=0), dense.gaussian(rng, 3, 6, len(a))
    modulated = afdm.AFDMModulator(frame, precision=precision)(x)
    np.testing.assert_allclose(modulated, x @ a.conj(), atol=TOLERANCE[precision])
    demodulated = afdm.AFDMDemodulator(frame, precision=precision)(x)
    np.testing.assert_allclose(demodulated, x @ a.T, atol=TOLERANCE[precision])


@pytest.mark.parametrize("guard", ["zp", "cpp", "cp"])
@pytest.mark.parametrize(("n", "c1", "length"), [(16, 3 / 32, 4), (17, 0.0731, 17), (9, 1 / 6, 0)])
def test_guards(rng, guard, n, c1, length):
    frame, x = afdm.Frame(afdm.AFDM(n, c1=c1, c2=0.01), guard, length), dense.gaussian(rng, n)
    s = dense.daft(n, c1, 0.01).conj().T @ x
    sent = transmit(frame, x, "double")
    np.testing.assert_allclose(sent, dense.guard_matrix(n, guard, length, c1) @ s, atol=1e-9)
    np.testing.assert_allclose(afdm.GuardRemover(frame, precision="double")(sent), s, atol=1e-9)


def test_chirp_periodic_prefix_continues_the_subcarriers(rng):
    x, time, m = dense.gaussian(rng, 17), np.arange(-5, 17)[:, None], np.arange(17)
    expected = np.exp(2j * np.pi * (0.0731 * time**2 + 0.02 * m**2 + time * m / 17)) @ x / 17**0.5
    frame = afdm.Frame(afdm.AFDM(17, c1=0.0731, c2=0.02), "cpp", 5)
    np.testing.assert_allclose(transmit(frame, x, "double"), expected, atol=1e-9)


def test_cp_ofdm_is_sionnas_after_a_shift(rng):
    x = dense.gaussian(rng, 5, 1, 64)
    ours = transmit(afdm.Frame(afdm.OFDM(64), "cp", 9), np.fft.ifftshift(x[:, 0], -1))
    np.testing.assert_allclose(ours, OFDMModulator(9)(x), atol=1e-5)


@pytest.mark.parametrize("trainable", [False, True])
def test_long_chirps_stay_accurate_in_single_precision(backend, rng, trainable):
    waveform = afdm.AFDM(65536, max_doppler=2, trainable=trainable)
    x, k = dense.gaussian(rng, 65536), np.arange(65536.0)
    first, second = (np.exp(2j * np.pi * c * k**2) for c in (waveform.c2, waveform.c1))
    s = afdm.AFDMModulator(afdm.Frame(waveform, guard_length=0))(x)
    np.testing.assert_allclose(s, second * scipy.fft.ifft(first * x, norm="ortho"), atol=1e-5)


@pytest.mark.parametrize("guard", ["zp", "cpp"])
@pytest.mark.parametrize(
    "waveform", [afdm.AFDM(64, max_doppler=1), afdm.OFDM(64), afdm.OTFS(16, 4)]
)
@pytest.mark.parametrize("pilots", [None, afdm.EmbeddedPilots(3, 1.0, energy=90)])
def test_ebno_counts_all_energy_sent(waveform, guard, pilots):
    frame = afdm.Frame(waveform, guard, 14, pilots=pilots)
    insert = afdm.PilotInserter(frame)
    known = transmit(frame, insert(np.zeros(frame.num_data_symbols)))
    each = transmit(frame, insert(np.eye(frame.num_data_symbols))) - known
    energy = np.sum(abs(known) ** 2) + np.sum(abs(each) ** 2)
    per_bit = energy / (frame.num_data_symbols * 4 * 0.5)
    assert float(frame.ebnodb2no(10, 4, 0.5)) == pytest.approx(per_bit / 10, rel=1e-5)


def test_papr_of_ofdm_follows_the_closed_form():
    levels = afdm.plots.papr(afdm.Frame(afdm.OFDM(256), "zp", 64), num_frames=4000, oversampling=1)
    expected = 1 - (1 - np.exp(-(10**0.8))) ** 256
    assert np.mean(levels > 8) == pytest.approx(expected, abs=0.04)


def test_spectrum_shows_where_symbols_go():
    def contrast(waveform):
        frame = afdm.Frame(waveform, "cpp", 8)
        hertz, level = afdm.plots.spectrum(frame, active=range(16), num_frames=400)
        return level[abs(hertz / 15e3 - 8) < 4].mean() - level[abs(hertz / 15e3 + 24) < 4].mean()

    assert contrast(afdm.OFDM(64)) > 15
    assert abs(contrast(afdm.AFDM(64, max_doppler=1))) < 1.5
