"""With default settings, no iteration leaves an error that matters against the noise."""

import dense
import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import config
from support import reference, small, xla

import sionna_afdm as afdm

slow = pytest.mark.slow


def sent(frame, paths, bits, no, count, rng):
    link = afdm.Link(frame, paths, None, bits)
    b = rng.integers(0, 2, (count, link.num_info_bits))
    return b, *link.channel(link.transmitter(b), no)


def test_mrc_td_reaches_the_dense_mmse_at_every_snr(backend, rng):
    (frame, paths), no = small(), np.logspace(0, -5, 24, dtype="f4")
    _, r, h = sent(frame, paths, 6, no, 24, rng)
    x_hat, no_eff = afdm.MRCTDEqualizer(frame, unbiased=False)(r, h, no)
    a = dense.daft(32, frame.waveform.c1, frame.waveform.c2)
    ratios = []
    for i in range(24):
        matrix, rows = dense.model(np.asarray(h[i], complex), 32, "zp")
        x, gains = dense.mmse(matrix, a, r[i].numpy()[rows], float(no[i]))
        assert np.mean(abs(x_hat[i] - x) ** 2) < 0.025 * (1 - gains.mean())
        ratios.append(np.mean(no_eff[i] / (1 + no_eff[i])) / (1 - gains.mean()))
    assert abs(10 * np.log10(ratios)).max() < 1


FRAMES = {
    "OFDM": lambda: small("cp", afdm.OFDM(32))[0],
    "antennas": lambda: small("cpp", num_tx_ant=2, num_rx_ant=2)[0],
    "pilots": lambda: small("zp", afdm.AFDM(64, max_doppler=1), pilots=afdm.EmbeddedPilots(3, 1))[
        0
    ],
    "segments": lambda: afdm.Frame(afdm.OTFS(16, 4), "zp", 4, num_blocks=4),
    "single carrier": lambda: small("zp", afdm.SingleCarrier(32))[0],
}


@slow
@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("use_tail", [True, False])
def test_mrc_td_equals_the_mmse_on_other_frames(name, use_tail, rng):
    frame, no = FRAMES[name](), np.logspace(0, -5, 40, dtype="f4")
    _, r, h = sent(frame, small()[1], 6, no, 40, rng)
    mrc, mmse = (
        kind(frame, unbiased=False, use_tail=use_tail)
        for kind in (afdm.MRCTDEqualizer, afdm.BandedMMSEEqualizer)
    )
    outputs = (*(xla(mrc) if use_tail else mrc)(r, h, no), *mmse(r, h, no))
    x_hat, no_eff, x, expected = (np.asarray(y)[..., frame.data_indices] for y in outputs)
    assert np.all(np.mean(abs(x_hat - x) ** 2, -1) < 0.025 * np.mean(expected, -1))
    assert abs(10 * np.log10(np.mean(no_eff / expected))) < 0.5


@slow
@pytest.mark.parametrize(
    ("guard", "max_doppler", "no", "antennas"),
    [("cp", 0.3, 1e-3, None), ("zp", 0.9, 1e-2, None), ("cp", 0.1, 10, None), ("zp", 0.1, 1e-2, 2)],
)
def test_the_iterative_solver_finds_each_subcarriers_error(guard, max_doppler, no, antennas, rng):
    frame = afdm.Frame(afdm.OFDM(128), guard, 12, num_tx_ant=antennas, num_rx_ant=antennas)
    paths = afdm.RayleighPaths([0, 3, 7, 12], max_doppler=max_doppler)
    _, r, h = sent(frame, paths, 2, no, 3, rng)
    equalizer = afdm.BandedMMSEEqualizer(frame, solver="iterative")
    _, no_eff = (xla(equalizer) if antennas else equalizer)(r, h, tf.constant(no, tf.float32))
    a = np.kron(np.eye(frame.num_streams), dense.daft(128, 0, 0))
    for found, y, taps in zip(no_eff, r.numpy(), np.asarray(h, complex), strict=True):
        model = (
            dense.antenna_model(taps, y, 128, guard) if antennas else dense.model(taps, 128, guard)
        )
        _, gains = dense.mmse(model[0], a, np.zeros(len(model[0])), no)
        assert abs(np.log(np.ravel(found) / (1 / gains - 1))).max() < np.log(1.5)


@slow
@pytest.mark.parametrize("waveform", [afdm.OFDM(32), afdm.SingleCarrier(32)], ids=["OFDM", "SC"])
def test_message_passing_admits_its_errors_without_noise(waveform, rng):
    frame, paths = small("cp", waveform)
    b, r, h = sent(frame, paths, 6, 1e-6, 256, rng)
    llr = afdm.MessagePassingDetector(frame, 6)(r, h, 1e-6).numpy()
    excess = np.sum(((llr > 0) != b) - special.expit(-abs(llr)), 1)
    assert abs(excess.sum()) < 1 + 3 * np.sqrt(np.sum(excess**2))
    assert not np.any(((llr > 0) != b) & (abs(llr) > 30))


@pytest.mark.ci
@pytest.mark.parametrize(
    ("kind", "factor"), [(afdm.BandedMMSEEqualizer, 1.15), (afdm.EPEqualizer, 1.7)]
)
def test_llrs_predict_the_errors_of_nearly_singular_frames(kind, factor):
    """The errors of EP are not Gaussian, so its LLRs predict them less well."""
    frame, paths = reference()
    bits = (6,) if kind is afdm.EPEqualizer else ()
    ratios = []
    for sinr in (None, "mean"):
        config.seed = 1
        sent, llr = afdm.Link(frame, paths, kind(frame, *bits, sinr=sinr), 6)(512, 30.0, soft=True)
        ratios.append(np.not_equal(sent, llr > 0).sum() / special.expit(-np.abs(llr)).sum())
    assert 1 / factor < ratios[0] < factor < ratios[1]
