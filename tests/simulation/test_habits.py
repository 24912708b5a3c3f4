"""Paths as people type them, file systems without locks, and clusters."""

import concurrent.futures
import errno
import functools

import keras
import numpy as np
import pytest
from support import measure, small

import sionna_afdm as afdm
from sionna_afdm.kernels.native import build

FRAME, PATHS = small()
LINK = afdm.Link(FRAME, PATHS)
run = functools.partial(measure, frames=64, batch_size=32, graph_mode=None)


def test_paths_as_people_type_them(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = run(LINK, [5], checkpoint="~/new/folder/c.json")
    result.to_csv("~/other/c.csv")
    assert afdm.SweepResult.load("~/new/folder/c.json").bit_errors == result.bit_errors
    assert (tmp_path / "other" / "c.csv").exists()
    monkeypatch.setenv("Q", "3")
    monkeypatch.chdir(tmp_path)
    for name in ("cost$Q.csv", "~$cost.csv"):
        result.to_csv(name)
        assert (tmp_path / name).exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_checkpoint_that_windows_saved_again(encoding, tmp_path):
    path = tmp_path / "c.json"
    result = run(LINK, [5], checkpoint=path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert afdm.SweepResult.load(path).bit_errors == result.bit_errors


def test_points_that_differ_by_rounding_are_one(tmp_path):
    first = run(LINK, [0.3], checkpoint=tmp_path / "c.json")
    assert run(LINK, np.float32([0.3]), checkpoint=tmp_path / "c.json").seconds == first.seconds
    assert len(afdm.SweepResult.load(tmp_path / "c.json").ebno_db) == 1


def test_partial_factories_and_threads():
    sources = [LINK, functools.partial(afdm.Link, FRAME, PATHS)] * 2
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        counts = list(pool.map(lambda link: run(link, [5]).bit_errors[0], sources))
    assert counts == [run(LINK, [5]).bit_errors[0]] * 4


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", flock)
    for frames in (32, 64):  # The second run finds the first one's lock file.
        assert run(LINK, [5], frames=frames, checkpoint=tmp_path / "c.json").num_frames == frames


def test_the_cache_tells_compilers_apart(monkeypatch):
    usual = build.library_folder()
    monkeypatch.setenv("CXX", "g++ -DOTHER")
    assert build.library_folder() != usual


@pytest.mark.ci
def test_clusters(tmp_path):
    distributed = pytest.importorskip("distributed")

    class Own(keras.layers.Layer):
        def call(self, s):
            return s / 2

    def load():
        return keras.models.load_model(tmp_path / "link.keras")

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        cluster.get_client() as client,
    ):
        with pytest.warns(UserWarning, match="no worker"):
            assert not run(LINK, [5], client=client, max_seconds=1).simulated.any()
        cluster.scale(1)
        client.wait_for_workers(1)
        # The worker's imports take longer than this limit.
        assert run(LINK, [5, 6], client=client, max_seconds=2).num_frames.tolist() == [64, 64]
        own = afdm.Link(FRAME, PATHS, tx_front_end=Own())
        assert run(own, [5], client=client).bit_errors == run(own, [5]).bit_errors
        for bits in (2, 4):
            afdm.Link(FRAME, PATHS, None, bits).save(tmp_path / "link.keras")
            assert run(load, [5], client=client).bit_errors == run(load, [5]).bit_errors
        with afdm.use_backend("portable"):
            (worker,) = run(LINK, [5], client=client).run["workers"]
        assert worker["kernels"] == "portable"
