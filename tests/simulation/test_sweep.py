import csv
import itertools
import json
import multiprocessing
import os
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import BinarySource
from sionna.phy.utils import PlotBER
from support import AWGN, TESTS, small

import sionna_afdm as afdm
from sionna_afdm.simulation import checkpoint, store

FLAT = afdm.RayleighPaths([0], max_doppler=0)
STORED_COUNTS = [[128, 384], [1120, 248], [128, 105]]


def sweep(link, ebno_db=(0, 10), batch_size=64, **options):
    return afdm.sweep(link, ebno_db, batch_size, **{"seed": 3, "progress": False} | options)


def counts(result):
    return [x.tolist() for x in (result.num_frames, result.bit_errors, result.block_errors)]


def fading(batch_size, ebno_db):
    """BPSK in block Rayleigh fading, in NumPy."""
    shape, rng = (int(batch_size), 32), config.np_rng
    margin = np.sqrt(2 * 10 ** (float(ebno_db) / 10) * rng.exponential(size=(shape[0], 1)))
    return np.zeros(shape), 1.0 * (rng.normal(size=shape) > margin)


def rayleigh_ber(ebno_db):
    return (1 - np.sqrt(1 / (1 + 10 ** (-np.asarray(ebno_db) / 10)))) / 2


def failing_after(calls, error):
    counter = itertools.count()

    def link(batch_size, ebno_db):
        if next(counter) == calls:
            raise error
        return fading(batch_size, ebno_db)

    return link


@pytest.mark.slow
def test_intervals_cover_a_known_ber():
    """Each point has its own seed, so 400 nearly equal Eb/N0 are 400 independent runs."""
    ebno_db = 10 + 1e-6 * np.arange(400)
    result = sweep(afdm.Link(small()[0], FLAT), ebno_db, 512)
    covered = (result.ber_low < rayleigh_ber(ebno_db)) & (rayleigh_ber(ebno_db) < result.ber_high)
    assert 0.92 <= covered.mean() <= 0.98
    binomial = 2 * 1.96 * np.sqrt(result.ber / result.num_bits)
    assert np.all(result.ber_high - result.ber_low > 2 * binomial)


def test_stopping_rules():
    default = sweep(fading)
    assert np.all(default.ber_high - default.ber_low <= 0.2 * default.ber)
    np.testing.assert_allclose(default.ber, rayleigh_ber([0, 10]), rtol=0.2)
    errors = sweep(fading, target_frame_errors=100)
    assert np.all((errors.block_errors >= 100) & (errors.block_errors < 164))
    assert set(errors.status) == {"frame errors"}
    assert sweep(fading, [10], max_frames=100).num_frames == [128]
    assert sweep(fading, [10], max_seconds=1e-9).status == ["time cap"]


def test_points_without_errors_and_points_never_simulated():
    result = sweep(afdm.Link(small()[0], AWGN), [40, 0, 30], max_frames=128)
    assert result.simulated.tolist() == [False, True, True]
    assert result.status[0] == "not simulated"
    assert np.isnan(result.ber[0])
    assert (result.ber[2], result.ber_low[2]) == (0, 0)
    assert result.bler_high[2] == pytest.approx(1 - 0.025 ** (1 / 128))
    assert f"< {result.ber_high[2]:.2e}" in repr(result)


def test_seeds():
    state = config.tf_rng.state.numpy()
    assert counts(sweep(fading)) == counts(sweep(lambda: fading)) != counts(sweep(fading, seed=4))
    np.testing.assert_array_equal(config.tf_rng.state, state)
    first = counts(sweep(fading, seed=None))
    assert counts(sweep(fading, seed=None)) != first
    config.seed = 1
    assert counts(sweep(fading, seed=None)) == first


def test_soft_estimates_and_invalid_decisions():
    def soft(batch_size, ebno_db):
        b, b_hat = fading(batch_size, ebno_db)
        return b, 1.5 * b_hat - 0.7, "more outputs are ignored"

    assert counts(sweep(soft, soft_estimates=True)) == counts(sweep(fading))
    with pytest.raises(ValueError, match="soft_estimates=True"):
        sweep(soft)
    with pytest.raises(ValueError, match="NaN"):
        sweep(lambda batch_size, ebno_db: ([[0.0]], [[np.nan]]), soft_estimates=True)


def test_blocks_of_one_frame_count_as_one_trial():
    def copies(batch_size, ebno_db):
        return [np.stack([x] * 4, 1) for x in fading(batch_size, ebno_db)]

    one, four = sweep(fading, max_frames=256), sweep(copies, max_frames=256)
    np.testing.assert_array_equal(four.num_blocks, 4 * one.num_blocks)
    np.testing.assert_allclose(four.ber_high, one.ber_high)


def test_outputs(tmp_path, capsys):
    result = sweep(fading, [15, 10, 200, 210], 512, max_frames=20000, progress=True)
    assert capsys.readouterr().out.strip().endswith("not simulated")
    crossing, true = result.ebno_at(rayleigh_ber(12)), 12
    assert crossing.low < true < crossing.high < crossing.low + 1.5
    with pytest.raises(ValueError, match="Add points"):
        result.ebno_at(1e-9)
    result.to_csv(tmp_path / "a.csv")
    with open(tmp_path / "a.csv") as file:
        np.testing.assert_equal([float(row["ber"]) for row in csv.DictReader(file)], result.ber)
    result.to_mat(tmp_path / "a.mat")
    np.testing.assert_equal(scipy.io.loadmat(tmp_path / "a.mat")["ber_low"].ravel(), result.ber_low)
    result.add_to(plot := PlotBER(), "flat")
    assert plot.snr[0].tolist() == [10, 15]
    ax = result.plot(plt.figure().gca(), "flat", theory=rayleigh_ber)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), rayleigh_ber(ax.lines[-1].get_xdata()))
    assert len(ax.containers) == 2  # The points, and the upper limit.


@pytest.mark.ci
def test_resuming_adds_points_and_precision(tmp_path):
    path = tmp_path / "run.json"
    sweep(afdm.Link(*small()), [5], target_frame_errors=100, checkpoint=path)
    resumed = sweep(afdm.Link(*small()), [5, 0], checkpoint=path, seed=None)
    assert counts(resumed) == counts(sweep(afdm.Link(*small()), [5, 0]))
    assert afdm.SweepResult.load(path).ebno_db.tolist() == [0, 5]


def test_ctrl_c_keeps_what_is_done(tmp_path):
    options = {"checkpoint": tmp_path / "run.json", "description": "fading"}
    with pytest.warns(UserWarning, match="interrupted"):
        partial = sweep(failing_after(20, KeyboardInterrupt), **options)
    assert partial.status[1] == "interrupted"
    assert counts(afdm.SweepResult.load(options["checkpoint"])) == counts(partial)
    with pytest.raises(KeyboardInterrupt):
        sweep(failing_after(5, KeyboardInterrupt), forward_keyboard_interrupt=True, **options)
    assert counts(sweep(fading, **options)) == counts(sweep(fading))


@pytest.mark.ci
def test_refusals_leave_the_file_untouched(tmp_path):
    path, (frame, paths) = tmp_path / "run.json", small()
    sweep(afdm.Link(frame, paths), [0], checkpoint=path)
    good = path.read_bytes()

    def assert_refused(message, content=good, link=None, **options):
        path.write_bytes(content)
        with pytest.raises(afdm.CheckpointError, match=message):
            sweep(link or afdm.Link(frame, paths), checkpoint=path, **options)
        assert path.read_bytes() == content

    assert_refused("frame.guard is 'zp' in the file, but 'cpp' now", link=afdm.Link(*small("cpp")))
    assert_refused("equalizer", link=afdm.Link(frame, paths, afdm.MRCTDEqualizer(frame)))
    assert_refused("seed is 3", seed=4)
    assert_refused("batch_size is 64", batch_size=32)
    assert_refused("damaged", good[:-40])
    assert_refused("damaged", b"")
    assert_refused("damaged", b"\x93NUMPY\xff")
    assert_refused("checksum", good.replace(b'"bit_errors": ', b'"bit_errors": 1'))
    assert_refused("not a checkpoint", b"[1, 2]")
    assert_refused("Upgrade", json.dumps(json.loads(good) | {"version": 3}).encode())
    with checkpoint.exclusive(path):
        assert_refused("another sweep is writing")


def test_a_plain_function_is_recognised_by_its_code(tmp_path):
    sweep(fading, [0], checkpoint=tmp_path / "run.json")
    with pytest.raises(afdm.CheckpointError, match="the code of the link"):
        sweep(
            lambda batch_size, ebno_db: fading(batch_size, ebno_db + 1),
            checkpoint=tmp_path / "run.json",
        )


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    sweep(fading, [0], checkpoint=path)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(afdm.CheckpointError, match="No space left"):
        sweep(fading, checkpoint=path)
    assert path.read_bytes() == before
    assert not list(tmp_path.glob("*.tmp"))


def test_checkpoint_of_format_version_1():
    assert counts(afdm.SweepResult.load(TESTS / "stored" / "sweep_v1.json")) == STORED_COUNTS


def sweep_until_killed(path):
    store._SAVE_SECONDS = 0  # Many kills then land inside a write.
    sweep(afdm.Link(*small()), [5], checkpoint=path, max_frames=None, target_frame_errors=10**9)


@pytest.mark.slow
@pytest.mark.seconds(60)
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_twenty_kills_change_nothing(tmp_path, rng):
    path, limits = tmp_path / "run.json", {"target_frame_errors": 10**9}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["sionna_afdm", "pytest"])
    done = 0
    for _ in range(20):
        child = context.Process(target=sweep_until_killed, args=(path,))
        child.start()
        try:
            deadline = time.monotonic() + 120
            while not path.exists() or afdm.SweepResult.load(path).num_frames.sum() <= done:
                assert child.is_alive()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.1))
        finally:
            child.kill()
            child.join()
        done = int(afdm.SweepResult.load(path).num_frames.sum())
    limits["max_frames"] = done + 640
    resumed = sweep(afdm.Link(*small()), [5], checkpoint=path, **limits)
    assert counts(resumed) == counts(sweep(afdm.Link(*small()), [5], **limits))


@pytest.mark.slow
def test_dask_gives_the_same_counts(tmp_path):
    distributed = pytest.importorskip("distributed")
    link, source = afdm.Link(*small()), BinarySource()
    long_run = {"max_frames": 64 * 1500, "target_frame_errors": 10**9}

    def holds_a_generator(batch_size, ebno_db):
        return source([batch_size, 8]), tf.zeros([batch_size, 8])

    def broken(batch_size, ebno_db):
        raise ZeroDivisionError("the cause")

    def dies_once():
        built, calls = afdm.Link.from_config(description), itertools.count()

        def dying(batch_size, ebno_db):
            if next(calls) == 30 and os.getpid() != parent and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), 9)
            return built(batch_size, ebno_db)

        return dying

    description, parent = link.get_config(), os.getpid()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        assert counts(sweep(link, client=client)) == counts(sweep(link))
        cluster.scale(2)
        client.wait_for_workers(2)
        assert counts(sweep(link, client=client, **long_run)) == counts(sweep(link, **long_run))
        assert counts(sweep(holds_a_generator, client=client)) == counts(sweep(holds_a_generator))
        assert counts(sweep(dies_once, [5, 12], client=client)) == counts(sweep(dies_once, [5, 12]))
        assert (tmp_path / "died").exists()
        with pytest.raises(ZeroDivisionError, match="the cause"):
            sweep(broken, client=client)


@pytest.mark.ci
def test_the_default_batch_fits_the_link_and_follows_the_checkpoint(tmp_path):
    def batch_size(link, **options):
        return afdm.sweep(link, [0], max_frames=1, progress=False, **options).run["batch_size"]

    frame = afdm.Frame(afdm.AFDM(4096, max_doppler=1), "zp", 336, 30e3)
    paths = afdm.RayleighPaths.from_profile("TDL-C", frame, 0.054, delay_spread=3e-7)
    assert batch_size(lambda: afdm.Link(frame, paths), graph_mode=None) == 64
    link, options = afdm.Link(*small()), {"graph_mode": None, "checkpoint": tmp_path / "run.json"}
    assert batch_size(link, graph_mode=None) == 1024
    assert batch_size(link, batch_size=7, **options) == batch_size(link, **options) == 7
