"""The averages of ``theory`` at low error rates, against closed forms and quadrature."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, special, stats
from sionna.phy import config
from support import assert_agrees, measure

import sionna_afdm as afdm
from sionna_afdm.analysis import theory

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
FLAT = afdm.RayleighPaths([0], max_doppler=0)
#: The BER of Gray-coded 16-QAM is the sum of ``a Q(√(2 b Eb/N0))`` over these pairs.
TERMS = {2: [(1, 1)], 4: [(0.75, 0.4), (0.5, 3.6), (-0.25, 10)]}


@pytest.fixture(autouse=True)
def _seeded():
    config.seed = 1


def short(**antennas):
    return afdm.Frame(afdm.AFDM(4, max_doppler=0), guard_length=0, **antennas)


def linear(db):
    return 10 ** (np.asarray(db) / 10)


def mrc(snr, branches):
    """``E Q(√(2 snr x))``, where x sums this many unit exponentials."""
    wrong = 1 / (2 * (1 + snr) * (1 + np.sqrt(snr / (1 + snr))))
    return special.betainc(branches, branches, wrong)


def from_cdf(cdf):
    """``E Q(√(2 x))`` for an SNR x with this distribution function."""
    nodes, weights = special.roots_genlaguerre(60, -0.5)
    return weights @ cdf(nodes) / (2 * np.sqrt(np.pi))


def assert_within_error(found, expected):
    mean, std = found
    assert np.all(std <= 0.1 * mean)
    np.testing.assert_array_less(abs(mean - expected), 4 * std)


@pytest.mark.parametrize(
    ("function", "branches", "bits", "deepest"),
    [
        (theory.matched_filter_ber, 1, 2, 145),
        (theory.matched_filter_ber, 4, 4, 40),
        pytest.param(theory.mmse_ber, 2, 4, 76, marks=pytest.mark.ci),
    ],
)
def test_rayleigh_branches_down_to_1e_15(function, branches, bits, deepest):
    ebno_db = np.linspace(-10, deepest, 5)
    expected = sum(a * mrc(b * linear(ebno_db), branches) for a, b in TERMS[bits])
    assert expected[-1] < 1e-15
    found = function(short(num_rx_ant=branches), FLAT, ebno_db, bits)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(("k_factor_db", "ebno_db"), [(3, 66), (10, 40), (25, 13)])
def test_rician_branches(k_factor_db, ebno_db):
    k, snr = linear(k_factor_db), linear(ebno_db)
    density = stats.ncx2(4, 4 * k, scale=1 / (2 * (1 + k))).pdf
    edges = np.geomspace(1e-12, 20, 60)
    expected = sum(
        integrate.fixed_quad(lambda x: density(x) * special.erfc(np.sqrt(snr * x)) / 2, *x, n=30)[0]
        for x in itertools.pairwise(edges)
    )
    model = afdm.RayleighPaths([0], max_doppler=0, k_factor_db=k_factor_db)
    found = theory.matched_filter_ber(short(num_rx_ant=2), model, ebno_db)
    assert found == pytest.approx(expected, rel=1e-3, abs=0)


def unequal_branches(snr, powers):
    """By partial fractions, which lose digits, so the SNR must be moderate."""
    return sum(np.prod([p / (p - q) for q in powers if q != p]) * mrc(snr * p, 1) for p in powers)


def test_unequal_paths_and_correlated_antennas():
    """A single carrier gets each path separately. The limit at high SNR is that of Proakis."""
    paths = afdm.RayleighPaths([0, 1], [0, -10], 0, rx_corr=[[1, 0.8j], [-0.8j, 1]])
    frame = afdm.Frame(afdm.UnitaryWaveform(np.eye(4)), "zp", 1, num_rx_ant=2)
    powers = np.outer(paths.powers, [1.8, 0.2]).ravel()
    found = theory.matched_filter_ber(frame, paths, [15, 70])
    expected = unequal_branches(linear(15), powers), 35 / np.prod(4 * linear(70) * powers)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.ci
def test_a_line_of_sight_on_correlated_antennas_agrees_with_drawn_taps():
    frame = afdm.Frame(afdm.AFDM(8, max_doppler=1), "cpp", 5, num_tx_ant=2, num_rx_ant=3)
    correlation = [[1, 0.7j, -0.3], [-0.7j, 1, 0.7j], [-0.3, -0.7j, 1]]
    options = {"k_factor_db": 3, "los_doppler": 0.5, "pulse": afdm.RaisedCosine(0.5, 2)}
    paths = afdm.RayleighPaths([0, 0.6], [0, -3], 1, rx_corr=correlation, **options)
    channel = afdm.DoublySelectiveChannel(frame, paths, normalize="mean")
    matrices = afdm.matrices.channel_matrix(frame, channel.draw_taps(4096))
    energy = np.sum(abs(matrices @ afdm.matrices.daft_matrix(frame).conj().T) ** 2, (1, 3))
    rates = special.erfc(np.sqrt(energy / float(frame.ebnodb2no(0, 2)) / 2)).mean((1, 2)) / 2
    found, std = theory.matched_filter_ber(frame, channel, 0, num_draws=512, return_std=True)
    assert abs(found - rates.mean()) < 4 * np.hypot(std, stats.sem(rates))


def jakes_differences():
    """Nodes and weights for the distance between two Jakes shifts, which is dense near 0."""
    edges = np.geomspace(1e-9, 2, 400)
    middles = np.sqrt(edges[1:] * edges[:-1])
    return middles, np.diff(edges) * 2 / np.pi**2 * special.ellipkm1(middles**2 / 4)


def close_shifts_ber(snr, n):
    """Two equal paths of one delay. Their eigenvalues follow from the Dirichlet kernel."""
    distances, weights = jakes_differences()
    lags = np.subtract.outer(np.arange(n), np.arange(n)).ravel()
    lost = np.mean(2 * np.sin(np.pi * np.outer(distances, lags) / n) ** 2, 1)
    small = lost / (1 + np.sqrt(1 - lost)) / 2
    angles = (np.arange(200) + 0.5) * np.pi / 400
    rates = snr / np.sin(angles[:, None]) ** 2
    return np.mean(1 / (1 + rates * small) / (1 + rates * (1 - small)), 0) @ weights / 2


@pytest.mark.slow
def test_rare_close_doppler_shifts_are_found():
    frame, paths = afdm.Frame(afdm.OFDM(4), guard_length=0), afdm.RayleighPaths([0, 0], None, 1)
    expected = np.array([close_shifts_ber(linear(x), 4) for x in (20, 100)])
    found = theory.matched_filter_ber(frame, paths, [20, 100], return_std=True)
    assert_within_error(found, expected)
    pep = theory.unconditional_pep(frame, paths, [2, 0, 0, 0], 1e-10)
    assert pep == pytest.approx(expected[1], rel=0.4, abs=0)
    # Four error vectors in 16 have all their energy in one sample, and so have no diversity.
    assert 1 < theory.ml_ber_bound(frame, paths, 100, 1) / (mrc(4e10, 1) / 4) < 1.3
    with pytest.raises(ValueError, match="asymptote has no mean"):
        theory.high_snr_pep(frame, paths, [2, 0, 0, 0], 1e-10)


@pytest.mark.slow
@pytest.mark.seconds(20)
def test_the_mmse_of_two_streams():
    """Gao, Smith and Clark give the distribution of the SINR for one Rayleigh interferer."""
    frame, ebno_db = short(num_tx_ant=2, num_rx_ant=3), [10, 40, 75]

    def ber(snr):
        def cdf(x):
            z = 2 * x / snr
            return special.gammainc(3, z) + np.exp(-z) * z**2 / 2 * 2 * x / (1 + 2 * x)

        return from_cdf(cdf)

    expected = [ber(1 / float(frame.ebnodb2no(x, 2))) for x in ebno_db]
    assert_within_error(theory.mmse_ber(frame, FLAT, ebno_db, return_std=True), expected)


@pytest.mark.slow
def test_the_mmse_on_spectral_nulls():
    """Two static paths and a prefix. Their sum and difference are the gains of two bins."""
    frame, paths = afdm.Frame(afdm.OCDM(4), "cp", 2), afdm.RayleighPaths([0, 2], max_doppler=0)
    edges = np.geomspace(1e-16, 40, 1200)
    gains, weights = np.sqrt(edges[1:] * edges[:-1]), -np.diff(np.expm1(-edges))

    def ber(no):
        error = np.add.outer(no / (gains + no), no / (gains + no)) / 2
        return weights @ special.erfc(np.sqrt((1 / error - 1) / 2)) @ weights / 2

    expected = [ber(float(frame.ebnodb2no(x, 2))) for x in (10, 50, 100)]
    assert_within_error(theory.mmse_ber(frame, paths, [10, 50, 100], return_std=True), expected)


@pytest.mark.slow
def test_a_long_simulation_of_a_doppler_channel_meets_the_mmse_and_exceeds_the_bound():
    frame = afdm.Frame(afdm.AFDM(32, max_doppler=1), "zp", 4, num_rx_ant=2)
    paths = afdm.RayleighPaths([0, 1, 3], max_doppler=1)
    result = measure(afdm.Link(frame, paths), [15], 2**21, 2**12)
    assert_agrees(result, *theory.mmse_ber(frame, paths, [15], return_std=True))
    assert theory.matched_filter_ber(frame, paths, 15) < result.ber_low


@pytest.mark.parametrize(
    "ebno_db",
    [pytest.param(14, marks=pytest.mark.ci), pytest.param(38, marks=pytest.mark.slow)],
)
def test_outage_of_four_branches(ebno_db):
    found = theory.outage_probability(
        afdm.Link(short(num_rx_ant=4), FLAT), ebno_db, return_std=True
    )
    assert_within_error(found, special.gammainc(4, 1.5 / linear(ebno_db)))


@pytest.mark.slow
def test_a_channel_of_constant_power_has_no_outage():
    channel = afdm.DoublySelectiveChannel(short(), FLAT, normalize=True)
    assert theory.outage_probability(afdm.Link(short(), channel), [0, 5]).tolist() == [1, 0]


@pytest.mark.parametrize("normalize", [False, "mean"])
def test_one_weak_row_among_many_is_counted(normalize):
    h = np.ones([20_000, 1, 1]) * (2 if normalize else 1)
    h[7] *= 0.01
    channel = afdm.DoublySelectiveChannel(short(), afdm.FixedTaps(h), normalize=normalize)
    expected = special.erfc(0.1) / 2 / len(h)
    assert theory.matched_filter_ber(short(), channel, 20) == pytest.approx(expected, rel=1e-3)


def blocked(frame, batch_size, tf_rng=config.tf_rng):
    """No fading, but one frame in 1e8 is lost."""
    return tf.cast(tf_rng.uniform([batch_size, 1, 1], dtype=tf.float64) > 1e-8, tf.complex64)


@pytest.mark.ci
def test_a_model_of_the_users_is_refused_where_a_rare_state_could_matter():
    expected = special.erfc(1) / 2
    assert theory.matched_filter_ber(short(), blocked, 0) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match="point 2 of 2 .* Raise num_draws"):
        theory.matched_filter_ber(short(), blocked, [0, 15])


@pytest.mark.ci
def test_the_diversity_order_tries_every_combination_of_integer_shifts():
    """OTFS loses all diversity only if the four paths share one of three shifts."""
    frame = afdm.Frame(afdm.OTFS(4, 2), "cp", 3)
    paths = afdm.RayleighPaths(range(4), max_doppler=1, integer_doppler=True)
    static = theory.diversity_order(frame, afdm.RayleighPaths(range(4), max_doppler=0), 1)
    assert theory.diversity_order(frame, paths, 1) == static == 1


@pytest.mark.parametrize("bits", [3, 4])
def test_psk_is_exact_at_any_snr(bits):
    """The density of the received phase is integrated over each sector."""
    count, snrs = 2**bits, np.array([0, 0.3, 3, 30])
    gray = np.arange(count) ^ (np.arange(count) >> 1)
    wrong = [np.mean([int(x).bit_count() for x in gray ^ np.roll(gray, k)]) for k in range(count)]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    phases = (2 * np.arange(count)[:, None] + nodes) * np.pi / count
    along = np.sqrt(snrs)[:, None, None] * np.cos(phases)
    density = np.exp(-snrs)[:, None, None] * (1 + np.sqrt(np.pi) * along * special.erfcx(-along))
    expected = density @ weights @ wrong / (2 * count * bits)
    np.testing.assert_allclose(theory.awgn_ber(snrs, bits, modulation="psk"), expected, rtol=1e-9)


def test_psk_in_rayleigh_fading():
    def integrand(snr):
        return theory.awgn_ber(snr, 3, modulation="psk") * np.exp(-snr / 3e6) / 3e6

    expected = integrate.quad(integrand, 0, 400, epsabs=0)[0]
    found = theory.matched_filter_ber(short(), FLAT, 60, 3, modulation="psk")
    assert found == pytest.approx(expected, rel=1e-3)


def test_the_union_bound_of_one_symbol_is_its_ber():
    frame, ebno_db = afdm.Frame(afdm.OFDM(1), guard_length=0), np.array([-20, 0, 140])
    found = theory.ml_ber_bound(frame, FLAT, ebno_db, 1)
    np.testing.assert_allclose(found, mrc(linear(ebno_db), 1), rtol=1e-3)
