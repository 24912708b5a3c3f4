"""Phases that change from frame to frame: the choice, the receivers, and the bits that it costs."""

import dense
import numpy as np
import pytest
from sionna.phy import config
from support import AWGN, deviation, measure, reference, small

import sionna_afdm as afdm

SECRET = afdm.ChirpPhases(secret=True)


def test_each_block_and_antenna_sends_its_lowest_peak(rng):
    turns, block = rng.random((5, 32)), afdm.AFDM(16, c1=0.21, c2=0.1)
    options = {"num_blocks": 2, "num_tx_ant": 2, "phases": afdm.ChirpPhases(turns)}
    frame, x = (
        afdm.Frame(afdm.BlockWaveform(block, 2), "cp", 3, **options),
        dense.gaussian(rng, 9, 2, 32),
    )
    turned, phases = afdm.PhaseSelector(frame, "double")(x)
    candidates = (x[:, :, None] * np.exp(2j * np.pi * turns)).reshape(9, 2, 5, 2, 16)
    s = candidates @ dense.daft(16, 0.21, 0.1).conj() @ dense.guard_matrix(16, "cp", 3).T
    spectrum = np.fft.fft(s, 64)
    fine = np.fft.ifft(
        np.concatenate([spectrum[..., :32], np.zeros((9, 2, 5, 2, 192)), spectrum[..., 32:]], -1)
    )
    best = (abs(fine).max(-1) / np.linalg.norm(s, axis=-1)).argmin(2)
    expected = np.take_along_axis(candidates, best[:, :, None, :, None], 2).reshape(x.shape)
    np.testing.assert_allclose(turned, expected, atol=1e-12)
    np.testing.assert_allclose(x * phases, expected, atol=1e-12)
    assert frame.num_side_bits == 2 * 3


@pytest.mark.ci
@pytest.mark.parametrize("oversampling", [1, 4])
def test_the_papr_is_the_least_of_independent_ones(oversampling):
    """Without oversampling, one frame's N samples are nearly independent and Gaussian."""
    count, levels = 8000, np.array([7.5, 8.0])
    phases, options = afdm.ChirpPhases(4, oversampling=oversampling), {"oversampling": oversampling}
    one, best = (
        afdm.plots.papr(reference(phases=x)[0], 4, num_frames=count, **options)
        for x in (None, phases)
    )
    single = np.mean(one[:, None] > levels, 0)
    if oversampling == 1:
        np.testing.assert_allclose(
            single, 1 - (1 - np.exp(-(10 ** (levels / 10)))) ** 256, atol=0.03
        )
    variances = (single**4 * (1 - single**4) + (4 * single**3) ** 2 * single * (1 - single)) / count
    np.testing.assert_array_less(
        abs(np.mean(best[:, None] > levels, 0) - single**4), 4 * variances**0.5
    )


def test_ebno_and_the_spectral_efficiency_count_the_choice():
    link = afdm.Link(*reference(phases=afdm.ChirpPhases(6)))
    assert float(link.ebnodb2no(0.0)) == pytest.approx(256 / (512 - 3))
    assert link.peak_spectral_efficiency == pytest.approx((512 - 3) / 320)
    assert afdm.Link(*reference(phases=SECRET)).peak_spectral_efficiency == 512 / 320


@pytest.mark.ci
def test_the_energy_counts_what_the_choice_adds_to_pilots_and_prefix():
    options = {"pilots": afdm.SuperimposedPilots(3, 1, 0.4), "phases": afdm.ChirpPhases(16)}
    frame, paths = small("cp", **options)
    s = afdm.Link(frame, paths).transmitter(config.np_rng.integers(0, 2, (2000, 64)))
    assert np.mean(np.sum(np.abs(s) ** 2, 1)) == pytest.approx(frame.energy, rel=0.01)
    assert frame.energy > 1.02 * frame.num_sent


def test_angles_are_refused_in_place_of_phasors():
    with pytest.raises(TypeError, match=r"exp\(1j"):
        afdm.Link(*small(phases=SECRET)).receiver(
            np.ones(36), np.ones((36, 1)), 1, phases=np.ones(32)
        )


RECEIVERS = {
    "EP": lambda frame: afdm.EPEqualizer(frame, 2, 2, precision="double"),
    "ML": lambda frame: afdm.MLDetector(frame, 2, precision="double"),
    "K-best": lambda frame: afdm.KBestDetector(frame, 2, 4, precision="double"),
    "MP": lambda frame: afdm.MessagePassingDetector(frame, 2, 3, precision="double"),
}


@pytest.mark.parametrize(
    "name", ["EP", "ML", *(pytest.param(x, marks=pytest.mark.slow) for x in ("K-best", "MP"))]
)
def test_phases_of_c2_equal_another_c2(name, rng):
    turned = afdm.Frame(afdm.AFDM(6, c1=0.25, c2=0), "cp", 1, phases=SECRET)
    other = afdm.Frame(afdm.AFDM(6, c1=0.25, c2=0.07), "cp", 1)
    inputs = dense.gaussian(rng, 3, 7), dense.gaussian(rng, 3, 7, 2), 0.4
    phases = np.exp(2j * np.pi * 0.07 * np.arange(6) ** 2)
    found, expected = (
        RECEIVERS[name](turned)(*inputs, phases=phases),
        RECEIVERS[name](other)(*inputs),
    )
    if name == "EP":
        found, expected = found[0] / phases, expected[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_receiver_without_the_secret_gets_half_of_the_bits_wrong():
    link, plain = (afdm.Link(small(phases=x)[0], AWGN) for x in (SECRET, None))
    bits = config.np_rng.integers(0, 2, (2000, 64))
    s, phases = link.transmitter(bits, return_phases=True)
    r, h = link.channel(s, 1e-3)
    np.testing.assert_array_equal(link.receiver(r, h, 1e-3, phases=phases), bits)
    wrong = np.mean(plain.receiver(r, h, 1e-3) != bits, 0)
    np.testing.assert_allclose(wrong, 0.5, atol=4.5 * (0.25 / 2000) ** 0.5)


@pytest.mark.slow
def test_candidates_lower_the_ber_behind_an_amplifier():
    def behind_an_amplifier(phases):
        frame, amplifier = reference(phases=phases)[0], afdm.RappAmplifier(6, smoothness=10)
        return measure(afdm.Link(frame, AWGN, None, 8, tx_front_end=amplifier), [40], 2048)

    plain, chosen = (
        behind_an_amplifier(None),
        behind_an_amplifier(afdm.ChirpPhases(16, oversampling=1)),
    )
    assert chosen.ber + 4 * np.hypot(deviation(plain), deviation(chosen)) < plain.ber / 2


@pytest.mark.slow
def test_refinement_allows_for_the_phases():
    pilots, waveform = afdm.EmbeddedPilots(10, 1.0), afdm.AFDM(256, max_doppler=1.0)
    link = afdm.Link(*reference(waveform, pilots=pilots, phases=SECRET), csi="refined")
    assert measure(link, [25], 512, 256).ber < 1e-4


FRAME, PATHS = small(phases=SECRET)


class Unaware(afdm.EPEqualizer):
    def equalize(self, rx):
        return rx.mmse()


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: afdm.ChirpPhases([0.1, 0.2]), r"\[candidates, N\]"),
        (lambda: afdm.ChirpPhases(0), "candidates"),
        (lambda: small(phases=afdm.ChirpPhases(np.zeros((2, 30)))), r"\[candidates, 32\]"),
        (lambda: afdm.PhaseSelector(small()[0]), "has no phases"),
        (
            lambda: afdm.Link(FRAME, PATHS).receiver(np.ones(36), np.ones((36, 1)), 1),
            "return_phases",
        ),
        (lambda: afdm.EPEqualizer(FRAME)(np.ones(36), np.ones((36, 1)), 1), "keyword phases"),
        (lambda: afdm.Link(FRAME, PATHS, Unaware(FRAME)), "takes_phases"),
        (
            lambda: afdm.Link(FRAME, PATHS, lambda r, h, no: np.ones((2, 64)))(2, 0),
            "parameter phases",
        ),
        (lambda: afdm.OFDMSlot(FRAME, PATHS, fft_size=8, cyclic_prefix_length=1), "BlockWaveform"),
    ],
)
def test_what_would_ignore_the_phases_is_refused(run, words):
    with pytest.raises(ValueError, match=words):
        run()
