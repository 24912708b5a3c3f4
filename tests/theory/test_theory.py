import itertools

import dense
import numpy as np
import pytest
from scipy.special import erfc
from sionna.phy.mapping import Constellation, qam
from support import AWGN, assert_agrees, measure, reference, small

import sionna_afdm as afdm
from sionna_afdm.analysis import theory

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
TINY = afdm.Frame(afdm.AFDM(3, c1=0.21, c2=0.04), "zp", 2)
DELAYS, DOPPLERS, ERROR = [0, 1, 1], [0.3, -0.8, 0.5], np.array([2, 0, -2j])


def responses(error):
    """Φ(Δ) of the letter."""
    s = dense.daft(3, 0.21, 0.04).conj().T @ error
    taps = (dense.taps([1], [d], [v], 3, range(5)) for d, v in zip(DELAYS, DOPPLERS, strict=True))
    return np.transpose([dense.model(h, 3, "zp", use_tail=False)[0] @ s for h in taps])


def test_union_bound_equals_the_sum_over_all_pairs():
    paths = afdm.RayleighPaths(DELAYS, [0, -3, -6], dopplers=DOPPLERS)
    points, no, total = qam(2, precision="double"), 0.05, 0
    for sent, other in itertools.permutations(itertools.product(range(4), repeat=3), 2):
        phi = responses(points[list(sent)] - points[list(other)]) * np.sqrt(paths.powers)
        values = np.linalg.eigvalsh(phi.conj().T @ phi)
        pep = 1 / np.prod(1 + values / (4 * no)) / 12 + 1 / np.prod(1 + values / (3 * no)) / 4
        total += pep * sum((a ^ b).bit_count() for a, b in zip(sent, other, strict=True))
    bound = theory.ml_ber_bound(TINY, paths, 10, 2, exact=False, use_tail=False)
    assert bound == pytest.approx(total / (4**3 * 3 * 2), rel=1e-9)


@pytest.mark.parametrize("k_factor_db", [None, 3.0])
def test_unconditional_pep_is_the_mean_of_the_conditional(rng, k_factor_db):
    line = {} if k_factor_db is None else {"k_factor_db": k_factor_db, "los_doppler": 0.3}
    paths = afdm.RayleighPaths(DELAYS, [0, -3, -6], dopplers=DOPPLERS, **line)
    gains = dense.gaussian(rng, 200_000, 3) * np.sqrt(paths.powers)
    gains[:, 0] += np.sqrt(max(1 - paths.powers.sum(), 0))
    peps = erfc(np.linalg.norm(gains @ responses(ERROR).T, axis=1) / np.sqrt(4 * 0.5)) / 2
    first = afdm.FixedPaths(gains[0], DELAYS, DOPPLERS)
    assert theory.conditional_pep(TINY, first, ERROR, 0.5, use_tail=False) == pytest.approx(peps[0])
    mean = theory.unconditional_pep(TINY, paths, ERROR, 0.5, use_tail=False)
    assert mean == pytest.approx(peps.mean(), abs=4 * peps.std() / np.sqrt(len(peps)))


@pytest.mark.parametrize("exact", [True, False])
def test_high_snr_pep_is_the_asymptote(exact):
    paths = afdm.RayleighPaths(DELAYS, dopplers=DOPPLERS)
    expected = theory.unconditional_pep(TINY, paths, ERROR, 1e-7, exact=exact)
    found = theory.high_snr_pep(TINY, paths, ERROR, 1e-7, exact=exact)
    assert found / expected == pytest.approx(1, rel=1e-3)


def test_static_cp_ofdm_has_no_diversity_and_afdm_has_all():
    paths = afdm.RayleighPaths([0, 1, 2], max_doppler=0)
    assert theory.diversity_order(afdm.Frame(afdm.OFDM(6), "cp", 2), paths, 1) == 1
    assert theory.diversity_order(afdm.Frame(afdm.AFDM(6, max_doppler=0), "cpp", 2), paths, 1) == 3


@pytest.mark.slow
@pytest.mark.seconds(15)
def test_ml_stays_under_its_bound_and_improves_with_paths():
    frame, previous = afdm.Frame(afdm.AFDM(6, max_doppler=1), "zp", 3), 1
    for count in (2, 3, 4):
        paths = afdm.RayleighPaths(range(count), max_doppler=1)
        link = afdm.Link(frame, paths, afdm.MLDetector(frame, 1, use_tail=False, hard_out=True))
        result = measure(link, [18], 2**20, 2**14)
        bound = theory.ml_ber_bound(frame, paths, 18, 1, use_tail=False, num_draws=64)
        assert bound / 8 < result.ber_low < result.ber_high < min(bound, previous)
        previous = result.ber_low


def test_sinr_against_dense(rng):
    frame, h = small()[0], dense.gaussian(rng, 36, 3)
    a = dense.daft(32, frame.waveform.c1, frame.waveform.c2)
    _, gain = dense.mmse(dense.model(h, 32, "zp")[0], a, np.zeros(36), 0.2)
    np.testing.assert_allclose(theory.mmse_sinr(frame, h, 0.2), gain / (1 - gain), rtol=1e-9)


@pytest.mark.parametrize(
    ("waveform", "guard", "bits"),
    [(None, "zp", 1), (None, "cpp", 2), (afdm.OTFS(32, 8), "zp", 4), (afdm.OCDM(256), "cp", 6)],
)
@pytest.mark.ci
def test_mmse_analysis_predicts_the_simulation(waveform, guard, bits):
    frame, paths = reference(waveform, guard)
    expected, spread = theory.mmse_ber(frame, paths, [4, 10], bits, num_draws=2048, return_std=True)
    assert_agrees(measure(afdm.Link(frame, paths, None, bits), [4, 10], 8192), expected, spread)


def test_psk_analysis_predicts_the_simulation():
    labels = np.arange(8) ^ (np.arange(8) >> 1)
    psk = Constellation("custom", 3, np.exp(2j * np.pi * np.argsort(labels) / 8))
    result = measure(afdm.Link(small()[0], AWGN, constellation=psk), [4, 8], 8192)
    assert_agrees(result, theory.mmse_ber(small()[0], AWGN, [4, 8], 3, modulation="psk"))


def test_awgn_forms():
    root = np.sqrt(2.0 / 10)
    exact = (3 * erfc(root) + 2 * erfc(3 * root) - erfc(5 * root)) / 8
    assert theory.awgn_ber(2.0, 4) == pytest.approx(exact)
    assert theory.awgn_ber(2.0, 4, nearest_neighbors=True) == pytest.approx(3 / 8 * erfc(root))
    assert theory.awgn_ber(0.0, 8) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("waveform", "guard", "a"),
    [
        (afdm.AFDM(9, c1=0.21, c2=0), "cpp", dense.daft(9, 0.21, 0)),
        (afdm.OTFS(3, 3), "zp", dense.zak(3, 3)),
    ],
    ids=["afdm", "otfs"],
)
def test_matched_filter_bound_against_dense(waveform, guard, a):
    frame, path = afdm.Frame(waveform, guard, 6), ([1, 0.7j, 0.4], [0, 3, 6], DOPPLERS)
    h = dense.taps(*path, 9, np.arange(15) - 6 * (guard != "zp"))
    energy = (abs(dense.model(h, 9, guard, 0.21)[0] @ a.conj().T) ** 2).sum(0)
    expected = np.mean(erfc(np.sqrt(energy / float(frame.ebnodb2no(3, 1)))) / 2)
    bound = theory.matched_filter_ber(frame, afdm.FixedPaths(*path), 3, 1)
    assert bound == pytest.approx(expected, rel=1e-4)


MISTAKES = {
    "frame must be a Frame": lambda link: theory.unconditional_pep(link, AWGN, ERROR, 0.1),
    "the class RayleighPaths": lambda link: theory.ml_ber_bound(TINY, afdm.RayleighPaths, 0),
    "h must be taps": lambda link: theory.mmse_sinr(TINY, AWGN, 0.1),
    "no must hold": lambda link: theory.mmse_sinr(TINY, np.ones([5, 1]), None),
    "snr must hold": lambda link: theory.awgn_ber(None, 2),
    "each result must be": lambda link: afdm.plots.envelope(link),
    "ax must be": lambda link: afdm.plots.plot_papr(TINY, "AFDM"),
    "pulse must be": lambda link: afdm.plots.spectrum(TINY, pulse=0.25),
    "matrix must hold": lambda link: afdm.plots.plot_matrix(TINY),
}


def test_ordinary_mistakes_are_explained():
    link = afdm.Link(TINY, AWGN)
    for message, call in MISTAKES.items():
        with pytest.raises(TypeError, match=message):
            call(link)
