"""``sweep(..., rare=True)`` against closed forms and plain sweeps, and what it refuses."""

import csv
import itertools
import json
import types
import warnings

import keras
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.utils import PlotBER
from support import AWGN, TESTS, assert_agrees, deviation, measure, small

import sionna_afdm as afdm
from sionna_afdm.simulation import run, simulator
from sionna_afdm.simulation.rare import splitter, walkers

pytestmark = pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
RAYLEIGH = afdm.RayleighPaths([0], max_doppler=0)


def flat(model=RAYLEIGH, branches=None, **options):
    frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), guard_length=0, num_rx_ant=branches)
    return afdm.Link(frame, model, **options)


def rayleigh_ber(ebno_db, branches):
    """Maximum-ratio combining, as an incomplete beta function."""
    gamma = 10 ** (np.asarray(ebno_db) / 10)
    return special.betainc(branches, branches, (1 - np.sqrt(gamma / (1 + gamma))) / 2)


def rare(link, ebno_db, **options):
    defaults = {"seed": 1, "progress": False, "target_rel_width": 0.5, "rare": True}
    return afdm.sweep(link, ebno_db, **defaults | options)


@pytest.fixture(scope="module")
def two_branches(tmp_path_factory):
    path = tmp_path_factory.mktemp("rare") / "run.json"
    return rare(flat(branches=2), [0, 30, 56, 120], checkpoint=path), path


@pytest.mark.ci
def test_two_rayleigh_branches_down_to_1e_12(two_branches):
    with pytest.raises(ValueError, match="either as ebno_db or as esno_db"):
        two_branches[0].at([0], esno_db=[30])
    result = two_branches[0].at([0, 30, 56])
    assert_agrees(result, rayleigh_ber(result.ebno_db, 2))
    assert result.ber[-1] < 2e-12
    assert result.weighted.tolist() == [False, True, True]
    assert result.status.tolist() == ["interval width"] * 3
    assert result.trusted.all()


@pytest.mark.ci
def test_the_slope_is_the_number_of_branches(two_branches):
    ebno_db, order, low, high = (x[-1] for x in two_branches[0].diversity("bler"))
    assert ebno_db == 43
    assert abs(order - 2) < high - low < 0.15


@pytest.mark.ci
def test_a_point_beyond_the_last_level_has_no_rate(two_branches):
    result = two_branches[0]
    assert result.status[-1] == "BLER below 1e-16"
    assert np.isnan(result.ber[-1])
    assert not result.trusted[-1]


@pytest.mark.ci
def test_the_files_say_which_points_are_weighted(two_branches, tmp_path):
    result, path = two_branches
    np.testing.assert_equal(afdm.SweepResult.load(path).to_dict(), result.to_dict())
    assert json.loads(path.read_text())["version"] == 2
    result.to_csv(tmp_path / "run.csv")
    result.to_mat(tmp_path / "run.mat")
    row = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))[2]
    assert (row["weighted"], row["trusted"], float(row["ber"])) == ("True", "True", result.ber[2])


@pytest.mark.ci
def test_frequent_errors_are_those_of_a_plain_sweep(two_branches):
    plain = rare(flat(branches=2), [0], rare=False)
    assert plain.bit_errors[0] == two_branches[0].bit_errors[0]
    assert "weighted" not in plain.to_dict()


@pytest.mark.slow
@pytest.mark.seconds(12)
def test_a_run_resumes_until_it_is_trusted(tmp_path):
    path = tmp_path / "rare.json"
    with pytest.warns(afdm.SimulationWarning, match="too few independent errors"):
        stored = rare(flat(branches=2), [56], checkpoint=path, max_frames=1)
    assert stored.status.tolist() == ["frame cap, not trusted"]
    with pytest.raises(afdm.CheckpointError, match="it was made with rare=True"):
        rare(flat(branches=2), [56], checkpoint=path, rare=False)
    with pytest.warns(afdm.SimulationWarning, match="56 dB .* too few independent errors"):
        rare(flat(branches=2), [56], checkpoint=path, max_frames=1)
    resumed = rare(flat(branches=2), [56], checkpoint=path)
    assert resumed.trusted[0]
    assert resumed.num_frames[0] > stored.num_frames[0]
    assert_agrees(resumed, rayleigh_ber(56, 2))


def test_too_few_initial_samples_are_flagged_everywhere():
    result = afdm.SweepResult.load(TESTS / "stored" / "sweep_rare.json")
    assert result.trusted.tolist() == [True, False]
    with plt.style.context(afdm.plots.PAPER_STYLE):
        ax = result.plot(plt.figure().gca(), "link")
    assert ax.collections[-1].get_edgecolor().tolist() == [[1, 0, 0, 1]]
    assert ax.collections[-1].get_label() == "not trusted"
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), [[56, result.ber[1]]])
    assert result.ber_high[1] > 1 / result.num_frames[1]
    uses = (
        result.vouched().diversity,
        lambda: result.ebno_at(1e-6),
        lambda: result.add_to(PlotBER()),
    )
    for use in uses:
        with pytest.raises(ValueError, match="56 dB, which cannot be trusted"):
            use()


@pytest.mark.slow
def test_a_broken_run_and_a_cluster_give_the_same_counts(two_branches, tmp_path):
    distributed = pytest.importorskip("distributed")
    path, local = tmp_path / "run.json", {"n_workers": 1, "processes": False, "protocol": "tcp"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the interval at")
        broken = rare(flat(branches=2), [56], checkpoint=path, max_frames=1)
    with distributed.Client(**local, host="127.0.0.1", dashboard_address=None) as client:
        resumed = rare(flat(branches=2), [56], checkpoint=path, client=client)
    assert broken.ber[0] != resumed.ber[0] == two_branches[0].ber[2]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "graph", "xla"])
@pytest.mark.parametrize("kernels", ["native", "portable"])
def test_noise_alone_in_each_mode(mode, kernels):
    with afdm.use_backend(kernels):
        result = rare(flat(AWGN), [12], graph_mode=mode)
    assert_agrees(result, special.erfc(10**0.6) / 2)


def nakagami(frame, batch_size, tf_rng=config.tf_rng):
    """With m = 2, it fades as two Rayleigh branches of half the power."""
    size = tf.norm(tf_rng.normal([batch_size, 1, 1, 4], stddev=0.5), axis=-1)
    phase = tf_rng.uniform([batch_size, 1, 1], 0, 2 * np.pi)
    return tf.complex(size * tf.cos(phase), size * tf.sin(phase))


@pytest.mark.ci
def test_a_model_of_the_users_is_trusted_only_on_their_word():
    with pytest.warns(afdm.SimulationWarning, match="would miss a rare event"):
        result = rare(flat(nakagami), [43.01])
    assert result.status[0] == "interval width, not trusted"
    assert result.ber_high[0] > 1 / result.num_frames[0]
    assert result.vouched().status[0] == "interval width"
    assert result.vouched().ber_high[0] < 1.5 * result.ber[0]
    assert_agrees(result.vouched(), rayleigh_ber(40, 2))


def blocked(frame, batch_size, tf_rng=config.tf_rng):
    """One frame in 1e8 is lost."""
    is_clear = tf_rng.uniform([batch_size, 1, 1], dtype=tf.float64) > 1e-8
    return nakagami(frame, batch_size, tf_rng) * tf.cast(is_clear, tf.complex64)


@pytest.mark.slow
@pytest.mark.parametrize(("ebno_db", "message"), [(60, "would miss"), (120, "may cause others")])
def test_the_interval_allows_for_a_blockage_that_splitting_misses(ebno_db, message):
    with pytest.warns(afdm.SimulationWarning, match=message):
        result = rare(flat(blocked), [ebno_db], max_frames=10**6)
    assert result.ber_low[0] < 0.5e-8 < result.ber_high[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"rx_front_end": afdm.ADC(6)},
        lambda: {"tx_front_end": dropouts(1e-9)},
        lambda: {
            "stages": {
                "mapper": lambda bits: (
                    tf.complex(bits[..., ::2] - 0.5, bits[..., 1::2] - 0.5) * 2**0.5
                )
            }
        },
        lambda: {"stages": {"modulator": keras.layers.Identity()}},
    ],
    ids=["ADC", "own front end", "own stage", "Keras layer"],
)
def test_front_ends_and_foreign_parts_may_hide_errors(options):
    assert splitter._may_hide_errors(flat(**options()))
    assert not splitter._may_hide_errors(coded())


@pytest.mark.slow
@pytest.mark.parametrize("ticks", [3, 200, 600], ids=["trial", "levels", "run"])
def test_max_seconds_ends_each_phase_and_the_point_resumes(
    ticks, two_branches, tmp_path, monkeypatch
):
    """Each look at the clock takes 1,000 seconds."""
    link, path, clock = flat(branches=2), tmp_path / "run.json", itertools.count(0, 1000)
    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the interval at")
        fake = types.SimpleNamespace(time=clock.__next__, perf_counter=run.time.perf_counter)
        patch.setattr(walkers, "time", fake)
        patch.setattr(run, "time", fake)
        result = rare(link, [56], checkpoint=path, max_seconds=1000 * ticks)
    assert next(clock) == 1000 * (ticks + 2)
    assert result.status[0].startswith("time cap")
    assert result.ber_low[0] < rayleigh_ber(56, 2) < result.ber_high[0]
    assert rare(link, [56], checkpoint=path).ber[0] == two_branches[0].ber[2]


def dropouts(rate):
    """A front end that turns a frame upside down now and then, whatever its channel and noise."""

    def front_end(r):
        is_hit = config.tf_rng.uniform([tf.shape(r)[0], *[1] * (r.shape.rank - 1)]) < rate
        return tf.where(is_hit, -r, r)

    return front_end


@pytest.mark.ci
def test_plain_frames_expose_a_floor_that_splitting_misses():
    with pytest.warns(afdm.SimulationWarning, match="plain frames were wrong"):
        result = rare(flat(branches=2, rx_front_end=dropouts(2e-5), distortion="ignored"), [50])
    assert result.status[0] == "plain check, not trusted"
    assert result.bler_high[0] > 2e-5


def coded(**options):
    encoder = afdm.LDPC5GEncoder(32, 64)
    return afdm.Link(*small(), encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder), **options)


class OwnCall(afdm.Link):
    def call(self, batch_size, ebno_db):
        return super().call(batch_size, ebno_db - 3)


class OwnPaths(afdm.RayleighPaths):
    def sample(self, count, dtype, frame=None, span=np.inf):
        return super().sample(count, dtype, frame, span)


def with_tdl():
    return afdm.Link(afdm.Frame(afdm.AFDM(32, max_doppler=1), "zp", 16), TDL("A", 1e-7, 3e9))


def with_unlike_users():
    frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), guard_length=0, num_tx_ant=2, num_rx_ant=2)
    rician = afdm.RayleighPaths([0], max_doppler=0, k_factor_db=20)
    return afdm.Link(frame, afdm.Uplink(frame, [RAYLEIGH, rician]))


def rms(x):
    return tf.sqrt(tf.reduce_mean(x * tf.math.conj(x)))


def unit_taps(count):
    return tf.cast(count, tf.complex64)[:, None, None]


REFUSED = {
    "needs a Link": lambda: lambda batch_size, ebno_db: None,
    "TDL draws its own": with_tdl,
    "FixedTaps draws its own": lambda: flat(afdm.FixedTaps([[[1]], [[-1]]])),
    "OwnPaths draws its own": lambda: flat(OwnPaths([0], max_doppler=0)),
    "other taps for the same numbers": lambda: flat(
        lambda frame, batch_size, tf_rng=None: nakagami(frame, batch_size)
    ),
    "Make batch_size the first axis": lambda: flat(
        lambda frame, n, tf_rng=config.tf_rng: unit_taps(tf_rng.normal([1, n])[0])
    ),
    "has no truncated_normal": lambda: flat(
        lambda frame, n, tf_rng=config.tf_rng: unit_taps(tf_rng.truncated_normal([n], stddev=1.14))
    ),
    "all users the same model": with_unlike_users,
    "other frames of its batch": lambda: flat(
        rx_front_end=lambda r: r / rms(r), distortion="ignored"
    ),
    "each frame alone": lambda: flat(
        lambda frame, n, tf_rng=config.tf_rng: (h := nakagami(frame, n, tf_rng)) / rms(h)
    ),
    "retransmissions": lambda: coded(rv=(0, 2)),
    "keep_batch_constant": lambda: coded(interleaver=RandomInterleaver(1, False)),
    "call of your subclass": lambda: OwnCall(*small()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_steered_is_refused_before_anything_is_written(message, tmp_path):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        rare(REFUSED[message](), [40], checkpoint=tmp_path / "run.json")
    assert not (tmp_path / "run.json").exists()


def test_the_spectral_efficiency_is_no_target():
    with pytest.raises(ValueError, match="Leave out rare"):
        rare(flat(), [40], metric="spectral_efficiency")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "ebno_db"),
    [
        (lambda: afdm.Link(*small("cpp"), precision="double"), 40),
        (lambda: coded(csi=afdm.NoisyCSI(small()[0], 0.01)), 23),
    ],
    ids=["double precision", "noisy taps"],
)
def test_agrees_with_a_plain_sweep(build, ebno_db, monkeypatch):
    monkeypatch.setattr(simulator, "_TRIAL_FRAMES", 1)  # It splits where plain frames would do.
    result, plain = rare(build(), [ebno_db]), measure(build(), [ebno_db], 6_000_000)
    assert result.weighted[0]
    assert_agrees(result, plain.bler, deviation(plain, "bler"), "bler")
