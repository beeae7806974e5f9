import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from cellfleet.app.jobs import retention
from cellfleet.estimators.core import checkpoint
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.receiving import intake
from cellfleet.store.database import run
from tests.drives import cut, days_of_use, estimated_offline
from tests.servers import payload_of, wait_for

START_S = (time.time() // 86_400 - 30) * 86_400


def retain(backend, **days):
    retention.run(backend.engine, backend.settings.model_copy(update=days))


def bytes_on_disk(backend, table):
    with backend.engine.connect() as connection:
        query = "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree(:table)"
        return int(run(connection, query, table=table).scalar())


def month_stored(backend, until_day=30):
    samples, pack = days_of_use(30, sample_s=10, start_s=START_S), backend.enrol()
    sent = samples[samples.time_s < START_S + until_day * 86_400]
    backend.send(pack, *cut(sent, 2000))
    backend.settle(pack)
    return pack, samples, len(sent)


def raw_times_s(backend, pack):
    items, cursor = [], ""
    while cursor is not None:
        page = backend.get(f"/v1/packs/{pack['id']}/telemetry", cursor=cursor, limit=1000)
        items, cursor = items + page["items"], page["next"]
    return np.array([item["time"].rstrip("Z") for item in items], "datetime64[ms]").astype(np.int64) / 1000


def test_nothing_is_dropped_by_default(backend):
    pack, samples, _ = month_stored(backend)
    retain(backend)
    assert len(raw_times_s(backend, pack)) == len(samples)


def test_retention_gives_the_disk_back_and_keeps_the_health_history(backend):
    pack, samples, _ = month_stored(backend)
    before = {table: bytes_on_disk(backend, table) for table in ("frames", "history")}
    whole = backend.history(pack, beliefs=True)
    retain(backend, raw_retention_days=7, estimate_retention_days=7)
    for table, size in before.items():
        assert bytes_on_disk(backend, table) < 0.62 * size
    kept_s = raw_times_s(backend, pack)
    assert time.time() - 14 * 86_400 < kept_s[0]
    assert set(samples.time_s[samples.time_s > time.time() - 7 * 86_400]) <= set(kept_s)
    assert backend.settle(pack)["samples_stored"] == len(kept_s)
    after = backend.history(pack, beliefs=True)
    assert set(after["time_s"] // 3600) == set(whole["time_s"] // 3600)
    np.testing.assert_array_equal(after["soh_c"], whole["soh_c"][np.isin(whole["time_s"], after["time_s"])])


def test_what_dropped_frames_taught_is_not_forgotten(backend):
    pack, samples, sent = month_stored(backend, until_day=9.4)
    retain(backend, raw_retention_days=7)
    assert len(raw_times_s(backend, pack)) == 0
    recent = samples[samples.time_s > time.time() - 3 * 86_400]
    backend.restart_worker()
    for frame in (recent[500:], recent[:500]):
        backend.send(pack, frame)
        assert backend.settle(pack)
    rows = np.isin(samples.time_s, [*samples.time_s[:sent], *recent.time_s])
    expected = estimated_offline(samples[rows])
    assert abs(backend.history(pack, beliefs=True)["soh_c"][-1] - expected["soh_c"][-1, 0]) < 1e-4
    assert backend.settle(pack)["samples_stored"] == len(recent)


def test_after_retention_only_retained_data_is_recomputed_or_accepted(backend):
    pack, samples, _ = month_stored(backend)
    retain(backend, raw_retention_days=7)
    before, kept_s = backend.history(pack, beliefs=True), raw_times_s(backend, pack)
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"capacity_ah": 60})
    assert backend.settle(pack)["samples_stored"] == len(kept_s)
    after = backend.history(pack, beliefs=True)
    old = before["time_s"] < kept_s[0]
    np.testing.assert_array_equal(after["soh_c"][old], before["soh_c"][old])
    assert after["soh_c"][-1] < before["soh_c"][-1] - 0.05
    too_old = replace(samples[:5], time_s=samples.time_s[:5] + 1)
    answer = backend.http.post(f"/v1/packs/{pack['id']}/telemetry", content=payload_of(too_old))
    assert "older than the raw telemetry that is still retained" in answer.json()["detail"]


def test_frames_that_are_not_yet_estimated_are_never_dropped(backend):
    pack, samples = backend.enrol(), days_of_use(30, sample_s=10, start_s=START_S)[:300]
    backend.send(pack, samples)
    retain(backend, raw_retention_days=7)
    assert backend.settle(pack)["samples_stored"] == 300


def test_a_late_frame_that_races_with_retention_wipes_nothing(backend, monkeypatch):
    pack, samples, _ = month_stored(backend)
    hours = set(backend.history(pack)["time_s"] // 3600)
    skim, dropping = intake.skim, []

    def drop_meanwhile(payload):
        dropping.append(pool.submit(retain, backend, raw_retention_days=7))
        wait_for(lambda: dropping[0].done() or backend.waits_for_a_lock())
        return skim(payload)

    with ThreadPoolExecutor() as pool:
        monkeypatch.setattr(intake, "skim", drop_meanwhile)
        backend.send(pack, replace(samples[:1], time_s=samples.time_s[:1] + 1))
        dropping[0].result()
    backend.settle(pack)
    assert set(backend.history(pack)["time_s"] // 3600) == hours


def test_frames_that_a_replay_has_yet_to_reach_are_not_dropped(backend, monkeypatch):
    pack, samples, sent = month_stored(backend, until_day=28)
    monkeypatch.setattr(checkpoint, "STATE_VERSION", 99)
    monkeypatch.setattr(stored, "BITE_BLOCKS", 3)
    backend.restart_worker()
    backend.send(pack, samples[sent:])
    backend.worker.work()
    retain(backend, raw_retention_days=7)
    backend.settle(pack)
    assert abs(backend.history(pack, beliefs=True)["soh_c"][-1] - estimated_offline(samples)["soh_c"][-1, 0]) < 1e-4
