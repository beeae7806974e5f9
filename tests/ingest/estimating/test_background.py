"""Live data never waits for history."""

import time

import pytest

from cellfleet.estimators.core import checkpoint
from cellfleet.ingest.estimating import planning, stored, worker
from tests.drives import cut, days_of_use
from tests.ingest.estimating.test_records import parked
from tests.ingest.estimating.test_worker import clean_run, derived_rows


def critical(backend, pack):
    return backend.get("/v1/alerts", pack=pack["id"], severity="critical")["items"]


@pytest.mark.parametrize("cause", ["a late sample", "a new setting", "an upgrade", "a newer estimator"])
def test_a_fire_is_seen_at_once_while_the_history_is_made_again(backend, monkeypatch, cause):
    samples, pack = days_of_use(5, sample_s=20), backend.enrol()
    path, end_s = f"/v1/packs/{pack['id']}", samples.time_s[-1]
    backend.send(pack, *cut(samples[1:], 300), *[samples[:1]] * (cause != "a late sample"))
    old = backend.settle(pack)
    monkeypatch.setattr(stored, "BITE_BLOCKS", 3)
    if cause == "a late sample":
        backend.send(pack, samples[:1])
    elif cause == "a new setting":
        backend.http.patch(path, json={"nominal_voltage_v": 12})
    elif cause == "a newer estimator":
        with backend.engine.begin() as connection:
            connection.exec_driver_sql("UPDATE progress SET estimator = 1")
    else:
        monkeypatch.setattr(checkpoint, "STATE_VERSION", 99)
        backend.restart_worker()
    live = [parked(end_s + 10, rows=3), parked(end_s + 40, (25, 120, 25), rows=3)]
    live[1].voltage_v[:, 1] = 0.5
    for frame in live:
        backend.send(pack, frame)
        backend.worker.work()
    shown, raised = backend.get(path), {alert["id"] for alert in critical(backend, pack)}
    assert raised and 0 < shown["recomputed"] < 0.9
    assert shown["soc"] and (shown["latest_at"] > old["latest_at"]) == (cause == "a late sample")
    assert len(backend.history(pack)["time_s"]) > len(samples) / 2
    assert backend.settle(pack)["recomputed"] is None
    assert raised <= {alert["id"] for alert in critical(backend, pack)}
    calm = backend.enrol()
    backend.send(calm, samples, *live)
    backend.settle(calm)
    assert derived_rows(backend, pack) == derived_rows(backend, calm)
    assert len(critical(backend, pack)) == len(critical(backend, calm))


def test_background_work_gets_its_share_of_a_worker_that_live_frames_keep_busy(backend, monkeypatch):
    clock_s, taken = [1000.0], []

    def take_batch(background):
        clock_s[0] += 1
        taken.append(background)
        return True

    with monkeypatch.context() as patch:
        patch.setattr(backend.worker, "_take_batch", take_batch)
        patch.setattr(worker.time, "monotonic", lambda: clock_s[0])
        for _ in range(30):
            backend.worker.work()
    assert sum(taken) / len(taken) == pytest.approx(0.25, abs=0.02)


def test_a_sample_dated_ahead_waits_for_its_time_and_freezes_nothing(backend, monkeypatch):
    now_s, pack = time.time() // 1 - 1000, backend.enrol()
    present, ahead = parked(now_s), parked(now_s + 23 * 3600, rows=1)
    for frame in (present[:20], ahead, present[20:40], present[40:]):
        backend.send(pack, frame)
        backend.settle(pack)
    assert derived_rows(backend, pack) == clean_run(backend, present)
    with backend.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE pending SET queued_at = now()")
    monkeypatch.setattr(planning, "_CLOCK_ERROR_S", 86_400)
    assert backend.settle(pack)["samples_stored"] == 61


def test_a_clock_that_is_always_ahead_is_followed_at_once(backend):
    pack, samples = backend.enrol(), parked(time.time() // 1 + 7200)
    for count, frame in enumerate(cut(samples, 20), 1):
        backend.send(pack, frame)
        assert backend.settle(pack)["samples_stored"] == 20 * count
