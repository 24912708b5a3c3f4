"""The pieces of ``rare=True``, against distributions and events that are known exactly."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna.phy import config
from support import small

import sionna_afdm as afdm
from sionna_afdm.core.given_normals import CountedNormals, GivenNormals
from sionna_afdm.link.replay import Draws
from sionna_afdm.simulation.rare import splitting
from sionna_afdm.simulation.rare.counts import Sums
from sionna_afdm.simulation.rare.levels import learn_levels
from sionna_afdm.simulation.rare.walkers import BlockSender, Move, propose
from sionna_afdm.simulation.slopes import diversity_of


def uplink():
    frame, paths = small(num_tx_ant=2, num_rx_ant=2)
    user = afdm.DoublySelectiveChannel(frame.with_antennas(1, 2), paths, normalize=True)
    return frame, afdm.Uplink(frame, [user, user], [0, -6])


MODELS = {
    "Rician": lambda: (small()[0], afdm.RayleighPaths([0, 0, 2], max_doppler=1, k_factor_db=3)),
    "any delays": lambda: (small()[0], afdm.RandomPaths(6, 3, 1.0)),
    "uplink": uplink,
}


@pytest.mark.parametrize("name", MODELS)
def test_given_normals_make_the_channels_of_the_model(name):
    channel, counted = afdm.DoublySelectiveChannel(*MODELS[name]()), CountedNormals(4000)
    channel.draw(4000, tf_rng=counted)
    normals = np.random.default_rng(1).normal(size=[4000, counted.num_used])
    config.seed = 1
    given = channel.draw(4000, tf_rng=GivenNormals(tf.constant(normals))).to_tensor()
    pair = [np.reshape(h, [4000, -1, *h.shape[-2:]]) for h in (given, channel.draw_taps(4000))]
    for feature in (
        lambda h: abs(h[:, 0, 0, 0]),
        lambda h: abs(h[:, -1, 0, -1]),
        lambda h: np.angle(h[:, -1, 0, 0]),
        lambda h: np.angle(h[:, 0, 9, 0] / h[:, 0, 0, 0]),
    ):
        assert stats.ks_2samp(*map(feature, pair)).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64, tf.int32])
def test_a_uniform_number_stays_below_its_upper_end(dtype):
    given = GivenNormals(tf.constant([[-9.0], [9.0]], tf.float64))
    low, high = given.uniform([2], 0, 3, dtype).numpy()
    assert 0 <= low < 1e-18 < 2 <= high < 3


def test_a_move_keeps_the_distribution_and_renews_its_share():
    rng, config.seed, count = np.random.default_rng(1), 1, 4000
    noise = rng.normal(size=[count, 8, 2]) @ [0.5**0.5, 0.5**0.5 * 1j]
    old = (rng.integers(0, 2, [count, 40]) * 1.0, rng.normal(size=[count, 8]), noise)
    steps = np.full(count, 0.31), np.full([count, 8], 0.6), np.full(count, 0.8)
    new = propose(Draws(*map(tf.constant, old)), Move(None, *map(tf.constant, steps)))
    bits, channel, noise = map(np.asarray, new)
    np.testing.assert_allclose(np.mean(bits != old[0], 0), 0.31 / 2, atol=0.025)
    for before, after, kept in ((old[1], channel, 0.8), (old[2], noise, 0.6)):
        np.testing.assert_allclose(np.mean(abs(after) ** 2), 1, atol=0.03)
        np.testing.assert_allclose(np.mean(after * before.conj()), kept, atol=0.03)


def test_resampling_gives_each_its_mean_number_of_copies():
    rng, expected = np.random.default_rng(1), np.array([0.1, 2.3, 0.0, 0.45])
    rows = np.concatenate([splitting.resample(expected, rng) for _ in range(4000)])
    np.testing.assert_allclose(np.bincount(rows) / 4000, expected, atol=0.03)


class Window:
    """A block fails if a uniform number lies between w/5 and w, where w falls with Eb/N0.

    So a large share of the blocks that fail on a level are right on the one below.
    """

    sizes = Draws(1, 1, 1)

    def __call__(self, draws, ebno_db):
        number, edge = tf.math.erfc(tf.abs(draws.channel[:, 0]) / 2**0.5), 10 ** (-ebno_db / 10)
        is_wrong = (edge / 5 < 1 - number) & (1 - number < edge)
        return tf.zeros([len(ebno_db), 1, 1]), tf.cast(is_wrong, tf.float32)[:, None, None]


@pytest.fixture(scope="module")
def window():
    config.seed = 1
    mover = BlockSender(Window(), tf.float32, 1024, "xla")
    return mover, learn_levels(mover, 40.0, np.random.default_rng(1))


@pytest.mark.ci
def test_errors_that_a_lower_ebno_lacks_are_counted(window):
    rng, config.seed = np.random.default_rng(2), 2
    runs = [splitting.run(*window, rng) for _ in range(40)]
    rates = [x.errors[:, 0].sum() / x.num_trials for x in runs]
    assert stats.sem(rates) < 0.05 * 8e-5
    assert abs(np.mean(rates) - 8e-5) < 3.5 * stats.sem(rates)
    assert not any(x.is_cut_short for x in runs)


@pytest.mark.ci
def test_a_run_tells_when_its_rounds_run_out(window, monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_ROUNDS", len(window[1].rates))
    assert splitting.run(*window, np.random.default_rng(2)).is_cut_short


def test_equal_initial_samples_get_the_exact_poisson_interval():
    expected = stats.chi2.ppf([0.025, 0.975], [20, 22]) / 2
    np.testing.assert_allclose(Sums.of(np.full(10, 1e-14)).interval(), expected * 1e-14)


def test_one_heavy_initial_sample_among_many_is_not_enough():
    errors = np.random.default_rng(1).exponential(size=400)
    assert (
        Sums.of(errors).sample_sufficiency()
        > 1
        > Sums.of(np.append(errors, 40)).sample_sufficiency()
    )


def test_the_slopes_interval_covers_a_power_law():
    rng, levels, covered = np.random.default_rng(1), np.array([10.0, 14.0]), []
    for errors in rng.poisson(60, [1000, 2]):
        weights = 10 ** (-0.3 * levels)
        low, high = np.transpose([Sums.of(np.ones(x)).interval() for x in errors]) * weights
        found = diversity_of(levels, errors * weights, low, high)
        covered.append(found.low[0] < 3 < found.high[0])
    assert 0.93 < np.mean(covered) < 0.98
