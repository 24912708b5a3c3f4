"""The analysis with index modulation, superimposed pilots and phases."""

import itertools

import dense
import numpy as np
import pytest
import tensorflow as tf
from support import assert_agrees, measure, small

import sionna_afdm as afdm
from sionna_afdm.analysis import theory

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
DELAYS, DOPPLERS, SHARE = [0, 1, 1], [0.3, -0.8, 0.5], 0.4
PATHS = afdm.RayleighPaths(DELAYS, [0, -3, -6], dopplers=DOPPLERS)
FIXED = afdm.FixedPaths([0.8, 0.5j, 0.3], DELAYS, DOPPLERS)
PILOTS, ERROR = afdm.SuperimposedPilots(1, 1.0, SHARE), np.array([2, 0, -2j, 0, 0, 2])


def tiny(**options):
    return afdm.Frame(afdm.AFDM(6, c1=0.21, c2=0.04), "zp", 2, **options)


class Table(afdm.Modulation):
    """Two bits choose a row of two symbols."""

    bits_per_group = group_size = 2

    def __init__(self, rows):
        self.rows = np.array(rows, complex)

    def map_groups(self, bits):
        rows = tf.cast(self.rows, tf.complex(bits, bits).dtype)
        return tf.gather(rows, tf.cast(2 * bits[:, 0] + bits[:, 1], tf.int32))


MODULATIONS = {
    "adjacent": afdm.IndexModulation(3, 1, 2),
    "spread": afdm.IndexModulation(3, 1, 2, spread=True),
    "three spread groups": afdm.IndexModulation(2, 1, 1, spread=True),
    "a user's": Table([[3, 0], [1j, 1], [-1, 2j], [0, -1]]),
}


@pytest.mark.parametrize("name", MODULATIONS)
def test_bound_and_diversity_equal_those_of_all_pairs_of_frames(name):
    modulation = MODULATIONS[name]
    count = 6 // modulation.group_size * modulation.bits_per_group
    bits, no = np.array(list(itertools.product([0.0, 1.0], repeat=count))), 6 / count / 10
    s = modulation.map(tf.constant(bits)).numpy() @ dense.daft(6, 0.21, 0.04).conj()
    taps = (dense.taps([1], [d], [v], 6, range(8)) for d, v in zip(DELAYS, DOPPLERS, strict=True))
    echoes = np.stack([s @ dense.model(h, 6, "zp", use_tail=False)[0].T for h in taps], -1)
    sent, other = np.nonzero(1 - np.eye(len(bits)))
    phi = (echoes[sent] - echoes[other]) * np.sqrt(PATHS.powers)
    values = np.linalg.svd(phi, compute_uv=False) ** 2
    peps = 1 / (1 + values / (4 * no)).prod(1) / 12 + 1 / (1 + values / (3 * no)).prod(1) / 4
    expected = peps @ (bits[sent] != bits[other]).sum(1) / bits.size

    options = {"modulation": modulation, "use_tail": False}
    bound = theory.ml_ber_bound(tiny(), PATHS, 10, exact=False, **options)
    assert bound == pytest.approx(expected, rel=1e-9)
    assert theory.diversity_order(tiny(), PATHS, **options) == (values > 1e-10).sum(1).min()


def test_diversity_follows_the_groups():
    """OFDM's diversity is the least number of subcarriers in which two frames differ."""
    frame, paths = afdm.Frame(afdm.OFDM(4), "cp", 2), afdm.RayleighPaths([0, 1, 2], max_doppler=0)
    repeated = Table([[1, 1], [1j, 1j], [-1, -1], [-1j, -1j]])
    assert theory.diversity_order(frame, paths, modulation=repeated) == 2
    assert theory.diversity_order(frame, paths, modulation=afdm.IndexModulation(2, 1, 1)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("pilots", [None, PILOTS], ids=["plain", "superimposed"])
@pytest.mark.parametrize("name", ["adjacent", "spread"])
def test_the_bound_lies_above_ml_and_is_tight_at_high_snr(name, pilots):
    frame, modulation = tiny(pilots=pilots), MODULATIONS[name]
    ebno_db = np.array([0, 9]) - 10 * np.log10(frame.data_power)
    link = afdm.Link(frame, FIXED, afdm.MLDetector(frame, modulation=modulation, hard_out=True))
    bound = theory.ml_ber_bound(frame, FIXED, ebno_db, modulation=modulation)
    assert measure(link, ebno_db[:1], 2**14).ber_high < bound[0]
    assert_agrees(measure(link, ebno_db[1:], 2**21, 2**14), bound[1:])


@pytest.mark.parametrize(
    ("arguments", "modulation", "message"),
    [
        ((), afdm.IndexModulation(4, 1, 1), "does not divide"),
        ((), afdm.IndexModulation(4, 1, 1, allow_leftover=True), "Use a frame with 8 data"),
        ((4,), MODULATIONS["spread"], "the modulation alone"),
        ((), afdm.IndexModulation(6, 3, 4), "too many to compare"),
        ((), Table([[1, 1], [1, 1], [-1, 1], [1, -1]]), "same symbols for different bits"),
    ],
)
def test_modulations_that_the_bound_cannot_cover(arguments, modulation, message):
    with pytest.raises(ValueError, match=message):
        theory.ml_ber_bound(tiny(), PATHS, 10, *arguments, modulation=modulation)


def ebno(no):
    return -10 * np.log10(no)


def bpsk(frame):
    return afdm.Link(frame, FIXED, None, 1, precision="double")


#: Each takes a frame and a noise variance, which for BPSK is 1 / (Eb/N0).
OF_DISTANCES = {
    "conditional_pep": lambda frame, no: theory.conditional_pep(frame, FIXED, ERROR, no),
    "unconditional_pep": lambda frame, no: theory.unconditional_pep(frame, PATHS, ERROR, no),
    "high_snr_pep": lambda frame, no: theory.high_snr_pep(frame, PATHS, ERROR, no),
    "ml_ber_bound": lambda frame, no: theory.ml_ber_bound(frame, PATHS, ebno(no), 1),
    "diversity_order": lambda frame, no: theory.diversity_order(frame, PATHS, 1),
}
OF_POWERS = {
    "mmse_ber": lambda frame, no: theory.mmse_ber(frame, FIXED, ebno(no), 1),
    "matched_filter_ber": lambda frame, no: theory.matched_filter_ber(frame, FIXED, ebno(no), 1),
    "achievable_rate": lambda frame, no: theory.achievable_rate(bpsk(frame), ebno(no)),
}


@pytest.mark.parametrize("name", OF_DISTANCES | OF_POWERS)
def test_superimposed_pilots_cost_their_share_of_the_energy(name):
    function = (OF_DISTANCES | OF_POWERS)[name]
    expected = function(tiny(), 0.3 / (1 - SHARE))
    assert function(tiny(pilots=PILOTS), 0.3) == pytest.approx(expected, rel=1e-4)


def test_the_sinr_is_that_of_the_data(rng):
    h = dense.gaussian(rng, 8, 2)
    expected = theory.mmse_sinr(tiny(), h, 0.3 / (1 - SHARE))
    np.testing.assert_allclose(theory.mmse_sinr(tiny(pilots=PILOTS), h, 0.3), expected)


@pytest.mark.parametrize("name", OF_POWERS)
def test_phases_cost_only_their_side_bits(name):
    """Two of the six bits tell the choice."""
    expected = OF_POWERS[name](tiny(), 0.3 * 6 / 4)
    turned = tiny(phases=afdm.ChirpPhases(4, secret=True))
    assert OF_POWERS[name](turned, 0.3) == pytest.approx(expected, rel=1e-4)


def test_the_gaussian_limit_takes_the_side_bits_from_all_bits_of_a_frame():
    plain, turned = (afdm.Link(tiny(phases=x), FIXED, None, 4) for x in (None, afdm.ChirpPhases(4)))
    expected = theory.achievable_rate(plain, 5 + 10 * np.log10(22 / 24))
    assert theory.achievable_rate(turned, 5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", OF_DISTANCES)
def test_what_depends_on_the_phases_refuses_them(name):
    with pytest.raises(ValueError, match="Use the frame without phases"):
        OF_DISTANCES[name](tiny(phases=afdm.ChirpPhases(secret=True)), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("guard", ["zp", "cpp"])
@pytest.mark.parametrize(("has_pilots", "has_phases"), [(True, False), (False, True), (True, True)])
def test_mmse_analysis_predicts_the_simulation(guard, has_pilots, has_phases):
    pilots = afdm.SuperimposedPilots(3, 1.0, SHARE) if has_pilots else None
    frame, paths = small(guard, pilots=pilots, phases=afdm.ChirpPhases(16) if has_phases else None)
    expected, spread = theory.mmse_ber(frame, paths, [4, 10], num_draws=16384, return_std=True)
    assert_agrees(measure(afdm.Link(frame, paths), [4, 10], 16384), expected, spread)
