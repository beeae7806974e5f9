import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving import intake
from cellfleet.ingest.receiving.receiver import Receiver
from cellfleet.store import packs
from cellfleet.store.database import run
from tests.servers import DAY_S, payload_of, wait_for

TEN_YEARS_S = 10 * 365 * 86_400


def frame(*times_s, cells=3):
    return {"time": times_s, "current_a": [-5.0] * len(times_s), "voltage_v": [[3.8] * cells] * len(times_s)}


def post(backend, pack_id, body):
    return backend.http.post(f"/v1/packs/{pack_id}/telemetry", content=payload_of(body))


def test_frames_from_a_wrong_clock_are_set_aside_and_the_good_ones_count(backend):
    pack = backend.enrol()
    for times_s in ((10.0, 11.0), (time.time() + TEN_YEARS_S,)):
        assert post(backend, pack["id"], frame(*times_s)).status_code == 422
    backend.send(pack, frame(DAY_S, DAY_S + 1))
    ahead, behind = backend.get("/v1/set-aside")["items"]
    assert "1970-01-01T00:00:10Z, before the year 2000" in behind["reason"]
    assert "more than a day ahead" in ahead["reason"]
    assert backend.settle(pack)["samples_stored"] == 2
    assert backend.history(pack)["time_s"].tolist() == [DAY_S, DAY_S + 1]


def test_one_impossible_time_costs_only_its_own_sample(backend):
    pack = backend.enrol()
    answer = post(backend, pack["id"], frame(DAY_S, 0.0, DAY_S + 2)).json()
    assert answer["samples"] == 2
    assert answer["set_aside"] == backend.get("/v1/set-aside")["items"][0]["id"]
    assert backend.settle(pack)["samples_stored"] == 2


def test_a_frame_for_an_unknown_pack_can_be_retried_once_it_is_enrolled(backend):
    refused = post(backend, "newcomer", frame(DAY_S))
    assert refused.status_code == 404
    retry = f"/v1/set-aside/{refused.json()['set_aside']}/retry"
    assert backend.http.post(retry).status_code == 404
    pack = backend.enrol(id="newcomer")
    assert backend.http.post(retry).json()["samples"] == 1
    assert backend.get("/v1/set-aside")["items"] == []
    assert backend.settle(pack)["samples_stored"] == 1


def test_many_frames_are_retried_a_page_at_a_time(backend):
    for second in range(5):
        post(backend, "newcomer", frame(DAY_S + second, cells=3 if second else 4))
    pack = backend.enrol(id="newcomer")
    first = backend.http.post("/v1/set-aside/retry?pack=newcomer&limit=3").json()
    second = backend.http.post(f"/v1/set-aside/retry?pack=newcomer&limit=3&cursor={first['next']}").json()
    assert (first["stored"], second) == (3, {"stored": 1, "still_set_aside": 1, "next": None})
    (left,) = backend.get("/v1/set-aside")["items"]
    assert left["reason"] == "the frame has 4 cells, but the pack has 3"
    assert backend.settle(pack)["samples_stored"] == 4


def test_a_malformed_frame_is_kept_whole_and_only_once(backend):
    pack = backend.enrol()
    for _ in range(2):
        answer = post(backend, pack["id"], b'{"time": [1\x00\xff')
    assert answer.headers["content-type"] == "application/problem+json"
    (kept,) = backend.get("/v1/set-aside", pack=pack["id"])["items"]
    assert backend.http.get(f"/v1/set-aside/{kept['id']}/payload").content == b'{"time": [1\x00\xff'
    assert backend.http.delete(f"/v1/set-aside/{kept['id']}").status_code == 204
    assert backend.get("/v1/set-aside")["items"] == []


def test_a_fault_in_the_decoder_sets_the_frame_aside(backend, monkeypatch):
    monkeypatch.setattr(intake, "decode_frame", lambda _: 1 / 0)
    answer = post(backend, backend.enrol()["id"], frame(DAY_S))
    assert answer.status_code == 422
    assert answer.json()["set_aside"]


def test_a_frame_sent_twice_is_queued_once(backend):
    pack = backend.enrol()
    backend.send(pack, frame(DAY_S, DAY_S + 1), frame(DAY_S, DAY_S + 1))
    assert backend.get(f"/v1/packs/{pack['id']}")["frames_pending"] == 1


@pytest.mark.parametrize(("change", "cause"), [("deleted", "unknown_pack"), ("given more cells", "mismatch")])
def test_a_frame_that_comes_while_its_pack_changes_meets_the_changed_pack(backend, change, cause):
    pack_id = backend.enrol()["id"]
    with ThreadPoolExecutor() as pool, backend.engine.begin() as connection:
        pack = packs.get(connection, None, pack_id)
        if change == "deleted":
            packs.delete(connection, pack)
        else:
            packs.shut_out_frames(connection, pack_id)
            packs.update(connection, replace(pack, spec=pack.spec.model_copy(update={"cells": 4})))
        pool.submit(post, backend, pack_id, frame(DAY_S))
        wait_for(backend.waits_for_a_lock)
    assert [kept["cause"] for kept in backend.get("/v1/set-aside")["items"]] == [cause]


def test_a_batch_that_is_too_much_for_one_transaction_is_stored_frame_by_frame(backend):
    pack, take = backend.enrol(), intake.take

    def take_little(connection, messages):
        if len(messages) > 1:
            run(connection, "DO $$ BEGIN RAISE out_of_memory; END $$")
        return take(connection, messages)

    messages = [intake.Message("depot", pack["id"], payload_of(frame(DAY_S + second))) for second in range(3)]
    outcomes = Receiver(backend.engine, None, None)._commit(messages, take_little)
    assert [outcome.samples for outcome in outcomes] == [1, 1, 1]
    assert backend.settle(pack)["samples_stored"] == 3


def test_deleting_a_pack_leaves_its_name_only_in_the_log_of_changes(backend):
    pack = backend.enrol()
    with socket.create_server(("127.0.0.1", 0)) as own:  # no job runs here, so nothing is sent
        backend.http.post("/v1/webhooks", json={"url": f"http://127.0.0.1:{own.getsockname()[1]}"}).raise_for_status()
    backend.send(pack, frame(*(DAY_S + step for step in range(700))))
    backend.send(pack, frame(DAY_S + 700) | {"voltage_v": [[5, 5, 5]], "temperature_c": [[150]]})
    post(backend, pack["id"], b"not a frame")
    backend.settle(pack)

    def tables_that_name_it():
        with backend.engine.connect() as connection:
            tables = run(connection, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'").scalars().all()
            query = "SELECT FROM {} AS whole WHERE strpos(CAST(whole AS text), :id) > 0"
            return {table for table in tables if run(connection, query.format(table), id=pack["id"]).rowcount}

    assert {"frames", "history", "checkpoints", "attempts", "deliveries", "set_aside"} <= tables_that_name_it()
    backend.http.delete(f"/v1/packs/{pack['id']}").raise_for_status()
    assert tables_that_name_it() == {"changes"}  # who deleted it stays known


def test_raw_readings_come_back_as_sent_across_pages_hours_and_weeks(backend):
    pack = backend.enrol()
    times_s = [DAY_S + step * 2000.5 for step in range(400)]
    sent = frame(*times_s) | {"voltage_v": [[3.301, 65.535, None]] * 400, "temperature_c": [[-40, 255]] * 400}
    backend.send(pack, sent)
    items, cursor = [], ""
    while cursor is not None:
        page = backend.get(f"/v1/packs/{pack['id']}/telemetry", cursor=cursor, limit=150)
        items, cursor = items + page["items"], page["next"]
    assert len({item["time"] for item in items}) == len(items) == 400
    assert items[1] == {
        "time": "2025-06-16T00:33:20.500000Z",
        "current_a": -5.0,
        "voltage_v": [3.301, 65.535, None],
        "temperature_c": [-40, 255],
    }


@pytest.mark.parametrize("streamed", [False, True])
def test_an_oversize_body_is_refused(backend, streamed):
    body = b" " * 8_000_001
    answer = backend.http.post("/v1/packs/any/telemetry", content=iter([body]) if streamed else body)
    assert answer.status_code == 413
    assert "8,000,000 bytes" in answer.json()["detail"]


def test_the_rate_limit_is_per_sender():
    rate = RateLimit(per_s=1e-6, burst=2)
    assert [rate.allow(sender) for sender in "aaab"] == [True, True, False, True]


def test_frames_that_come_together_share_a_row_of_the_queue_and_are_each_counted(backend):
    pack, payloads = backend.enrol(), [payload_of(frame(DAY_S + second)) for second in (0, 10, 20)]
    with backend.engine.begin() as connection:
        intake.take(connection, [intake.Message(pack["fleet"], pack["id"], payload) for payload in payloads])
        assert run(connection, "SELECT count(*) FROM pending").scalar() == 1
    assert backend.get(f"/v1/packs/{pack['id']}")["frames_pending"] == backend.get("/v1/ingest")["frames_pending"] == 3
    assert backend.settle(pack)["samples_stored"] == 3
