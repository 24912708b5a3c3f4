"""Clusters whose workers are slow, die, or disagree with the client."""

import itertools
import threading
import types

import numpy as np
import pytest
from support import small

import sionna_afdm as afdm
from sionna_afdm.simulation import cluster
from sionna_afdm.simulation.agreement import check_worker, evidence_of
from sionna_afdm.simulation.simulator import Settings, Simulator

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.ci


@pytest.fixture(scope="module")
def client():
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "protocol": "tcp"}
    with distributed.Client(**local, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        yield client


def all_wrong(batch_size, ebno_db):
    return np.zeros((batch_size, 4)), np.ones((batch_size, 4))


def run(client, link=all_wrong, **options):
    options |= {"max_frames": 32, "target_frame_errors": 10**9, "seed": 1, "progress": False}
    return afdm.sweep(link, [0], 8, client=client, **options)


def test_a_fetch_that_outlasts_the_poll_is_not_cancelled(client, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 1e-4)
    assert run(client).bit_errors == 32 * 4
    assert client.submit(abs, -1).result() == 1


def test_a_result_that_is_lost_with_the_last_worker_ends_the_wait(client, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(distributed.Future, "result", lambda _: released.wait(60))
    monkeypatch.setattr(client, "nthreads", dict)
    with pytest.warns(UserWarning, match="no worker"):
        assert not run(client, max_seconds=0.05).simulated.any()
    released.set()


@pytest.mark.parametrize("are_new", [False, True])
def test_only_the_deaths_of_later_workers_are_blamed_on_a_task(are_new, client, monkeypatch):
    (present,), result, calls = client.nthreads(), distributed.Future.result, itertools.count()

    def dying(future):
        if (call := next(calls)) < 10:
            worker = types.SimpleNamespace(address=f"new {call}" if are_new else present)
            raise distributed.KilledWorker(future.key, worker, 3)
        return result(future)

    monkeypatch.setattr(distributed.Future, "result", dying)
    if are_new:
        with pytest.raises(RuntimeError, match=r"keep dying.*batch_size below 8"):
            run(client)
    else:
        assert run(client).bit_errors == 32 * 4


def test_a_worker_with_another_link_adds_no_counts(client, tmp_path):
    def link(batch_size, ebno_db):
        is_worker = threading.current_thread() is not threading.main_thread()
        return np.zeros((batch_size, 4)), np.tile([1, 1, 1, is_worker], (batch_size, 1))

    with pytest.raises(RuntimeError, match="24 errors in 32 bits here, but 32 in 32 there"):
        run(client, link, checkpoint=tmp_path / "c.json")
    assert not afdm.SweepResult.load(tmp_path / "c.json").simulated.any()


def test_a_worker_that_joins_later_is_checked_too(client, monkeypatch):
    result, calls = distributed.Future.result, itertools.count()

    def later_from_another(future):
        report = result(future)
        other = report._replace(evidence=report.evidence._replace(revision=0))
        return other if next(calls) > 1 else report

    monkeypatch.setattr(distributed.Future, "result", later_from_another)
    with pytest.raises(RuntimeError, match="revision 0"):
        run(client)


def evidence(link, lowest_db=40.0):
    return evidence_of(Simulator(link, Settings(1, 256, None, False)), lowest_db)


def test_what_counts_as_a_disagreement():
    frame, paths = small()
    here = evidence(afdm.Link(frame, paths))
    check_worker(here, here._replace(environment=here.environment | {"numpy": "0"}))
    rounded = here.counts._replace(bit_errors=here.counts.bit_errors + 3)
    check_worker(here, here._replace(counts=rounded))
    for there, cause in [
        (here._replace(environment=here.environment | {"sionna_afdm": "0"}), "another release"),
        (here._replace(counts=rounded, config=None), "a seeded batch"),
        (evidence(afdm.Link(frame, afdm.FixedPaths([1], [0], [0]))), "a seeded batch"),
    ]:
        with pytest.raises(RuntimeError, match=cause):
            check_worker(here, there)

    def alike_at_first(batch_size, ebno_db):
        return all_wrong(batch_size, ebno_db) if ebno_db < 50 else None

    with pytest.raises(RuntimeError, match="other code for the link"):
        check_worker(evidence(all_wrong), evidence(alike_at_first))
