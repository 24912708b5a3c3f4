"""Index modulation against exhaustive NumPy, and the closed form of biorthogonal signals."""

import itertools

import dense
import numpy as np
import pytest
from scipy import integrate, special, stats
from sionna.phy.mapping import qam
from support import AWGN, assert_agrees, deviation, measure, reference, small

import sionna_afdm as afdm


def labels(count):
    return np.array(list(itertools.product([0.0, 1.0], repeat=count)))


def all_groups(n, k, m):
    """A row for each label. A pattern has the number Σ C(position, rank)."""
    number = lambda places: sum(special.comb(x, i + 1) for i, x in enumerate(places))  # noqa: E731
    patterns = sorted(itertools.combinations(range(n), k), key=number)
    points, rows = np.array([1, -1]) if m == 1 else qam(m, precision="double"), []
    for places in patterns[: 2 ** int(np.log2(len(patterns)))]:
        for sent in itertools.product(points, repeat=k):
            rows.append(np.zeros(n, complex))
            rows[-1][list(places)] = np.sqrt(n / k) * np.array(sent)
    return np.array(rows)


def exact_llrs(logits):
    bits = labels(int(np.log2(logits.shape[1]))).T
    sums = [[special.logsumexp(logits[:, x == value], 1) for x in bits] for value in (1, 0)]
    return np.subtract(*sums).T


@pytest.mark.parametrize(
    "sizes", [(4, 2, 2), (3, 3, 1), pytest.param((5, 2, 4), marks=pytest.mark.slow)]
)
def test_llrs_decisions_and_moments_against_all_groups(sizes, backend, rng):
    modulation, groups = afdm.IndexModulation(*sizes), all_groups(*sizes)
    bits = labels(modulation.bits_per_group)
    np.testing.assert_allclose(modulation.map(bits), groups, atol=1e-12)
    y, no = dense.gaussian(rng, 37, sizes[0]), 10 ** rng.uniform(-3, 1, (37, sizes[0]))
    logits = -np.sum(abs(y[:, None] - groups) ** 2 / no[:, None], 2)
    np.testing.assert_array_equal(modulation.decide(y, no), bits[logits.argmax(1)])
    np.testing.assert_allclose(modulation.demap(y, no), exact_llrs(logits), atol=1e-8)

    prior = rng.normal(0, 3, (37, bits.shape[1]))
    logits += prior @ bits.T
    np.testing.assert_allclose(modulation.demap(y, no, prior), exact_llrs(logits), atol=1e-8)
    weights, (mean, variance) = special.softmax(logits, 1), modulation.posterior(y, no, prior)
    np.testing.assert_allclose(mean, weights @ groups, atol=1e-8)
    np.testing.assert_allclose(variance + abs(mean) ** 2, weights @ abs(groups) ** 2, atol=1e-8)


def test_spread_groups_take_every_third_of_twelve_symbols(rng):
    adjacent, spread = (afdm.IndexModulation(4, 2, 2, spread=x) for x in (False, True))
    bits, order = rng.integers(0, 2, (37, 18)) * 1.0, np.arange(12).reshape(4, 3).T.ravel()
    np.testing.assert_array_equal(np.asarray(spread.map(bits))[:, order], adjacent.map(bits))
    y, no = dense.gaussian(rng, 37, 12), rng.uniform(0.1, 1, (37, 12))
    inputs = y[:, order], no[:, order]
    np.testing.assert_array_equal(spread.demap(y, no), adjacent.demap(*inputs))
    for mine, expected in zip(spread.posterior(y, no), adjacent.posterior(*inputs), strict=True):
        np.testing.assert_array_equal(np.asarray(mine)[:, order], expected)


def test_a_shorter_table_of_patterns_carries_fewer_bits():
    modulation = afdm.IndexModulation(4, 2, 1, patterns=[[0, 1], [3, 2]])
    np.testing.assert_allclose(modulation.map([1.0, 0, 1]), [0, 0, -(2**0.5), 2**0.5], atol=1e-6)


def test_ebno_counts_a_prefix_that_repeats_a_rare_position(rng):
    """The last quarter of the symbols is the fourth position, which one pattern in four uses."""
    frame = afdm.Frame(afdm.SingleCarrier(32), "cp", 8)
    link = afdm.Link(frame, AWGN, modulation=afdm.IndexModulation(4, 2, 2, spread=True))
    s = link.transmitter(rng.integers(0, 2, (4000, 48)))
    assert np.mean(np.sum(np.abs(s) ** 2, 1)) == pytest.approx(36, rel=0.005)
    assert float(link.ebnodb2no(0.0)) == pytest.approx(36 / 48, rel=1e-5)


@pytest.mark.parametrize(("m", "dimensions"), [(1, 4), (2, 8)])
def test_one_active_symbol_has_the_error_rate_of_biorthogonal_signals(m, dimensions):
    """Proakis and Salehi, Digital Communications, section 4.4-2. A frame is one group."""
    modulation, frame = afdm.IndexModulation(4, 1, m), afdm.Frame(afdm.OFDM(4), "zp", 0)
    shift = np.sqrt(2 * modulation.bits_per_group * 10**0.3)

    def right(x):
        return stats.norm.pdf(x - shift) * special.erf(x / 2**0.5) ** (dimensions - 1)

    result = measure(afdm.Link(frame, AWGN, modulation=modulation), [3], 2**17, 2**15)
    assert_agrees(result, 1 - integrate.quad(right, 0, 20)[0], metric="bler")


@pytest.mark.parametrize("spread", [False, True])
def test_ml_against_all_frames(spread, rng):
    modulation, groups = afdm.IndexModulation(3, 1, 1, spread=spread), all_groups(3, 1, 1)
    frame = afdm.Frame(afdm.AFDM(6, c1=0.21, c2=0.1), "zp", 1, num_tx_ant=2, num_rx_ant=1)
    chosen = groups[np.array(list(itertools.product(range(4), repeat=4)))].reshape(-1, 2, 2, 3)
    x = (chosen.swapaxes(2, 3) if spread else chosen).reshape(-1, 2, 6)
    h, r = dense.gaussian(rng, 1, 2, 7, 2), dense.gaussian(rng, 1, 7)
    matrix, y = dense.antenna_model(h, r, 6, "zp")
    s = (x @ dense.daft(6, 0.21, 0.1).conj()).reshape(-1, 12)
    logits = -np.sum(abs(y - s @ matrix.T) ** 2, 1) / 0.7
    found = afdm.MLDetector(frame, modulation=modulation, precision="double")(r, h, 0.7)
    np.testing.assert_allclose(np.ravel(found), exact_llrs(logits[None])[0], atol=1e-8)


@pytest.mark.slow
def test_ep_gains_from_the_groups():
    (frame, paths), modulation = reference(), afdm.IndexModulation(4, 2, 2)
    linear = measure(afdm.Link(frame, paths, modulation=modulation), [12], 8192)
    ep = measure(
        afdm.Link(frame, paths, afdm.EPEqualizer(frame, modulation=modulation)), [12], 8192
    )
    assert ep.ber + 4 * np.hypot(deviation(ep), deviation(linear)) < linear.ber


def test_ep_on_a_slot_whose_groups_span_the_blocks_and_leave_symbols_over():
    pilots, slot = afdm.EmbeddedPilots(1, 0), afdm.BlockWaveform(afdm.AFDM(16, max_doppler=0), 2)
    frame = afdm.Frame(slot, "cp", 2, num_blocks=2, pilots=pilots)
    modulation = afdm.IndexModulation(4, 2, 2, spread=True, allow_leftover=True)
    equalizer = afdm.EPEqualizer(frame, num_iter=2, modulation=modulation)
    b, b_hat = afdm.Link(frame, afdm.FixedPaths([1, 0.5], [0, 1], [0, 0]), equalizer)(8, 25.0)
    assert b.shape == (8, 26 // 4 * 6)
    np.testing.assert_array_equal(b_hat, b)


FRAME, PATHS = small()
FOUR = afdm.IndexModulation(4, 2, 2)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: afdm.Link(FRAME, PATHS, modulation=afdm.IndexModulation(5, 2, 2)), "group_size=4"),
        (lambda: afdm.IndexModulation(4, 5, 2), "Use 1 to 4"),
        (lambda: afdm.IndexModulation(4, 2, 3), "2 or 4"),
        (lambda: afdm.IndexModulation(32, 16, 2), "smaller groups"),
        (lambda: afdm.IndexModulation(3, 2, 2, patterns=[[0, 1], [1, 0]]), "different rows"),
        (lambda: afdm.IndexModulation(3, 2, 2, patterns=[[0, 1], [1, 3]]), "from 0 to 2"),
        (lambda: afdm.Link(FRAME, PATHS, afdm.EPEqualizer(FRAME), modulation=FOUR), "modulation="),
        (lambda: afdm.EPEqualizer(FRAME, 4, modulation=FOUR), "the modulation alone"),
        (lambda: afdm.KBestDetector(FRAME, None, modulation=FOUR), "EPEqualizer or MLDetector"),
        (lambda: afdm.MLDetector(FRAME, modulation=FOUR), r"2\^48"),
        (
            lambda: afdm.Link(
                FRAME,
                PATHS,
                afdm.EPEqualizer(FRAME, modulation=FOUR),
                modulation=afdm.IndexModulation(4, 2, 2, spread=True),
            ),
            "another modulation",
        ),
    ],
)
def test_bad_input_names_a_value_that_fits(build, words):
    with pytest.raises(ValueError, match=words):
        build()
