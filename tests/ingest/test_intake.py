import time

import pytest

from cellfleet.ingest import intake
from cellfleet.ingest.rate import RateLimit
from tests.servers import DAY_S, payload_of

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
