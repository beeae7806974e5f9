import multiprocessing
import os
import signal
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from sqlalchemy.exc import OperationalError

from cellfleet.estimators.core import checkpoint
from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest import heartbeat
from cellfleet.ingest.estimating import runs, stored, worker
from cellfleet.ingest.estimating.worker import Worker
from cellfleet.store import packs
from cellfleet.store.database import run
from tests.drives import assert_history_equals, cut, days_of_use, estimated_offline
from tests.servers import DAY_S


def derived_rows(backend, pack):
    """Every stored byte that the worker made, to compare exactly."""
    tables = {
        "history": "time_ms, payload",
        "hourly_history": "time_ms, payload",
        "latest": "time_ms, payload",
        "events": "time_ms, kind, number, data",
    }
    with backend.engine.connect() as connection:
        return {
            table: run(
                connection, f"SELECT {shown} FROM {table} WHERE pack_id = :id ORDER BY {shown}", id=pack["id"]
            ).all()
            for table, shown in tables.items()
        }


def clean_run(backend, samples):
    pack = backend.enrol()
    backend.send(pack, samples)
    backend.settle(pack)
    return derived_rows(backend, pack)


def send_one_by_one(backend, pack, frames):
    for frame in frames:
        backend.send(pack, frame)
        backend.worker.drain()
    return backend.settle(pack)


def test_the_history_equals_the_offline_estimate(backend):
    samples, pack = days_of_use(9), backend.enrol()
    backend.send(pack, *cut(samples, 700))
    assert backend.settle(pack)["samples_stored"] == len(samples)
    assert_history_equals(backend, pack, estimated_offline(samples))


def test_frames_out_of_order_and_repeated_give_the_same_as_in_order(backend):
    samples, pack = days_of_use(3)[:800], backend.enrol()
    frames = cut(samples, 200)
    shown = send_one_by_one(backend, pack, [frames[place] for place in (0, 2, 2, 3, 1, 0)])
    assert shown["samples_stored"] == 800
    assert derived_rows(backend, pack) == clean_run(backend, samples)


def test_a_backlog_of_days_after_live_data_gives_the_same_as_in_order(backend):
    samples, pack = days_of_use(9), backend.enrol()
    frames = cut(samples, 1200)
    send_one_by_one(backend, pack, [*frames[:3], *frames[-2:], *frames[3:-2]])
    assert derived_rows(backend, pack) == clean_run(backend, samples)


def test_a_worker_that_restarts_in_mid_drive_gives_the_same_estimates(backend):
    samples, pack = days_of_use(1), backend.enrol()
    for frame in cut(samples, 130):
        backend.restart_worker()
        send_one_by_one(backend, pack, [frame])
    assert derived_rows(backend, pack) == clean_run(backend, samples)


@pytest.mark.parametrize("seed", range(4))
def test_any_cuts_overlaps_order_and_restarts_give_the_same_estimates(backend, monkeypatch, seed):
    samples, rng = days_of_use(5, sample_s=20), np.random.default_rng(seed)
    expected, pack = clean_run(backend, samples), backend.enrol()
    monkeypatch.setattr(stored, "BITE_BLOCKS", 3)
    monkeypatch.setattr(runs, "CHECKPOINT_PAUSE_S", 60 * (seed % 2))
    edges = [0, *np.sort(rng.integers(1, len(samples), 14)), len(samples)]
    frames = [samples[start : end + rng.integers(1, 40)] for start, end in pairwise(edges)]
    # One frame arrives as its odd and its even rows.
    frames[3:4] = [frames[3][::2], frames[3][-1::-2], frames[3][1::2] if len(frames[3]) > 1 else frames[3]]
    for place in rng.permutation(len(frames)):
        backend.send(pack, frames[place])
        for _ in range(rng.integers(3)):  # often leaves a rewind half done
            backend.worker.work()
        if rng.random() < 0.3:
            backend.restart_worker()
    assert backend.settle(pack)["samples_stored"] == len(samples)
    assert derived_rows(backend, pack) == expected


def test_a_worker_does_not_trust_its_memory_after_another_served_the_pack(backend):
    samples, pack = days_of_use(1)[:600], backend.enrol()
    first, late, last = cut(samples, 200)
    send_one_by_one(backend, pack, [first])
    remembering = backend.worker
    backend.restart_worker()
    send_one_by_one(backend, pack, [late])
    backend.worker = remembering
    send_one_by_one(backend, pack, [last])
    assert derived_rows(backend, pack) == clean_run(backend, samples)


def test_a_pack_waits_a_moment_for_the_worker_that_has_it_in_memory(backend, monkeypatch):
    pack = backend.enrol()
    first, second = cut(days_of_use(1)[:20], 10)
    send_one_by_one(backend, pack, [first])
    backend.send(pack, second)
    monkeypatch.setattr(heartbeat, "service_name", lambda *_: "another")
    other = Worker(backend.engine)
    with backend.engine.begin() as connection:
        run(connection, "UPDATE progress SET served_at = now() + interval '1 hour'")
    assert other.work() is None
    with backend.engine.begin() as connection:
        run(connection, "UPDATE progress SET served_at = now() - interval '4 s'")
        run(connection, "UPDATE pending SET queued_at = now() - interval '4 s'")
    other.drain()
    assert backend.get(f"/v1/packs/{pack['id']}")["samples_stored"] == 20


def test_checkpoints_of_another_version_are_replaced_by_a_replay(backend, monkeypatch):
    samples, pack = days_of_use(2), backend.enrol()
    *earlier, last = cut(samples, 700)
    send_one_by_one(backend, pack, earlier)
    monkeypatch.setattr(checkpoint, "STATE_VERSION", 99)
    backend.restart_worker()
    assert backend.http.get(f"/v1/packs/{pack['id']}/quality").status_code == 503
    backend.settle(pack)
    backend.get(f"/v1/packs/{pack['id']}/quality")
    send_one_by_one(backend, pack, [last])
    assert derived_rows(backend, pack) == clean_run(backend, samples)


def checkpoints_after_6000_samples(backend):
    send_one_by_one(backend, backend.enrol(), cut(days_of_use(3, sample_s=1)[:6000], 600))
    with backend.engine.connect() as connection:
        return run(connection, "SELECT samples FROM checkpoints ORDER BY time_ms").scalars().all()


def test_checkpoints_thin_out_with_age(backend, monkeypatch):
    monkeypatch.setattr(runs, "CHECKPOINT_PAUSE_S", 0)
    saved = checkpoints_after_6000_samples(backend)
    assert saved[-2:] == [5400, 6000]
    assert 3 <= len(saved) <= 6


def test_a_backlog_saves_few_checkpoints(backend):
    assert checkpoints_after_6000_samples(backend) == [600, 6000]


def test_a_pack_that_is_forgotten_after_each_turn_still_catches_up(backend, monkeypatch):
    pack = backend.enrol()
    monkeypatch.setattr(stored, "BITE_BLOCKS", 3)
    monkeypatch.setattr(runs, "_CELLS_IN_MEMORY", 0)
    backend.send(pack, *cut(days_of_use(1)[:10], 1))
    for _ in range(4):
        backend.worker.work()
    assert backend.get(f"/v1/packs/{pack['id']}")["samples_stored"] == 10


def test_the_present_state_can_be_had_between_checkpoints(backend):
    samples, pack = days_of_use(3)[:750], backend.enrol()
    send_one_by_one(backend, pack, cut(samples, 650))
    with backend.engine.connect() as connection:
        present = runs.present(connection, packs.get(connection, None, pack["id"]))
    np.testing.assert_array_equal(present.tracker.believe(present.state)["soc"], estimated_offline(samples)["soc"][-1])


@pytest.mark.parametrize("fault", ["the estimator raises", "the database refuses its rows"])
def test_a_failing_pack_holds_up_no_other_and_loses_nothing(backend, monkeypatch, fault):
    samples = days_of_use(1)[:100]
    bad, good = backend.enrol(capacity_ah=13.0), backend.enrol()
    advance = Tracker.advance

    def failing(tracker, *arguments):
        estimates = advance(tracker, *arguments)
        if tracker.spec.capacity_ah != 13:
            return estimates
        if fault == "the estimator raises":
            raise ZeroDivisionError("no capacity")
        return replace(estimates, events=[Event("odd", samples.time_s[0], {"text": "\0"})])

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "advance", failing)
        backend.send(bad, samples)
        backend.send(good, samples)
        assert backend.settle(good)["samples_stored"] == 100
    shown = backend.get(f"/v1/packs/{bad['id']}")
    assert shown["error"]
    assert shown["frames_pending"] > 0
    assert failing_packs(backend) == [bad["id"]]
    backend.http.post(f"/v1/packs/{bad['id']}/recompute")
    assert backend.settle(bad)["samples_stored"] == 100


def dies_working(backend, fatal_capacity_ah):
    """Run a worker in a process of its own, which is killed when it comes to a pack of that capacity."""

    def work():
        advance = Tracker.advance

        def fatal(tracker, *arguments):
            if tracker.spec.capacity_ah == fatal_capacity_ah:
                os.kill(os.getpid(), signal.SIGKILL)
            return advance(tracker, *arguments)

        Tracker.advance = fatal
        Worker(backend.settings.engine()).drain()

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    with backend.engine.begin() as connection:  # this waits until Postgres has noticed
        run(connection, "UPDATE progress SET worker = NULL")
    return bool(process.exitcode)


def failing_packs(backend):
    return [failing["pack"] for failing in backend.get("/v1/ingest")["failing"]]


def test_a_pack_that_kills_its_worker_is_put_off_and_holds_up_no_other(backend):
    samples = days_of_use(1)[:100]
    expected = clean_run(backend, samples)
    before, fatal, after = (backend.enrol(capacity_ah=capacity_ah) for capacity_ah in (50, 13, 50))
    for pack in (before, fatal, after):
        backend.send(pack, samples)
    assert [dies_working(backend, 13) for _ in range(4)] == [True, True, True, False]
    assert derived_rows(backend, before) == derived_rows(backend, after) == expected
    assert failing_packs(backend) == [fatal["id"]]
    assert "dies" in backend.get(f"/v1/packs/{fatal['id']}")["error"]
    with backend.engine.begin() as connection:
        run(connection, "UPDATE progress SET served_at = now() - interval '5 s'")
        run(connection, "UPDATE pending SET queued_at = now() - interval '5 s'")
    assert [dies_working(backend, 13) for _ in range(2)] == [True, False]  # a retry costs one death, not three
    backend.http.patch(f"/v1/packs/{fatal['id']}", json={"capacity_ah": 50})
    backend.settle(fatal)
    assert derived_rows(backend, fatal) == expected


def test_workers_that_are_killed_now_and_then_put_no_pack_off(backend):
    samples, pack = days_of_use(1)[:100], backend.enrol()
    expected = clean_run(backend, samples)
    for frame in cut(samples, 50):
        backend.send(pack, frame)
        backend.restart_worker()
        assert dies_working(backend, 50) and dies_working(backend, 50)
        backend.settle(pack)
    assert derived_rows(backend, pack) == expected


def test_a_database_that_takes_no_rows_for_a_while_puts_no_pack_off(backend, monkeypatch):
    pack = backend.enrol()
    backend.send(pack, days_of_use(1)[:100])
    with monkeypatch.context() as patch:
        full = "DO $$ BEGIN RAISE disk_full; END $$"
        patch.setattr(worker, "_write", lambda connection, *_: run(connection, full))
        for _ in range(5):
            with pytest.raises(OperationalError):
                backend.worker.work()
    assert backend.settle(pack)["samples_stored"] == 100


def test_a_pack_that_floods_takes_its_turn_like_any_other(backend, monkeypatch):
    flooding, quiet = backend.enrol(), backend.enrol()
    backend.send(flooding, *cut(days_of_use(1)[:400], 10))
    backend.send(quiet, days_of_use(1)[:10])
    monkeypatch.setattr(stored, "BITE_BLOCKS", 5)
    backend.worker.work()
    assert backend.get(f"/v1/packs/{quiet['id']}")["frames_pending"] == 0
    assert backend.get(f"/v1/packs/{flooding['id']}")["recomputed"] < 0.2


def test_correcting_the_sign_recomputes_the_history(backend):
    samples, pack = days_of_use(2), backend.enrol()
    send_one_by_one(backend, pack, cut(replace(samples, current_a=-samples.current_a), 900))
    assert backend.http.patch(f"/v1/packs/{pack['id']}", json={"current_sign": -1}).json()["frames_pending"]
    assert backend.settle(pack)["samples_stored"] == len(samples)
    assert_history_equals(backend, pack, estimated_offline(samples))


def test_changing_the_model_recomputes_the_history(backend):
    samples, pack = days_of_use(1), backend.enrol(model="lfp")
    send_one_by_one(backend, pack, cut(samples, 900))
    assert backend.http.put("/v1/models/ours", json=backend.get("/v1/models/nca")).status_code == 201
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"model": "ours"})
    assert backend.settle(pack)["model"] == "ours"
    assert_history_equals(backend, pack, estimated_offline(samples, "nca"))


def test_the_latest_state_does_not_go_back_during_a_rewind(backend, monkeypatch):
    samples, pack = days_of_use(2), backend.enrol()
    first, *later = cut(samples, 300)
    newest = send_one_by_one(backend, pack, later)["latest_at"]
    monkeypatch.setattr(stored, "BITE_BLOCKS", 2)
    backend.send(pack, first)
    backend.worker.work()
    shown = backend.get(f"/v1/packs/{pack['id']}")
    assert shown["frames_pending"] > 0
    assert shown["latest_at"] == newest
    assert backend.history(pack)["time_s"][0] == samples.time_s[0] >= DAY_S
