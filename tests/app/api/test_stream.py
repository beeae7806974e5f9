"""The live stream: in process where an answer may end, and over a real socket where it must not."""

import contextlib
import json

import httpx
import pytest

from cellfleet.app.api import long_answers
from cellfleet.app.services import live_stream
from cellfleet.store import alert_news
from cellfleet.store.alerts import Alert
from cellfleet.store.database import run
from tests.app.api.test_webhooks import raise_alert
from tests.drives import days_of_use
from tests.servers import wait_for


def events_of(lines):
    """As (name, data, the last id so far)."""
    fields, last_id = {}, None
    for line in lines:
        name, _, value = line.partition(": ")
        fields[name] = value
        if not line:
            last_id = fields.get("id", last_id)
            yield fields.get("event"), json.loads(fields.get("data", "null")), last_id
            fields = {}


def so_far(backend, after=None, key=None, **query):
    headers = (key or {}) | ({} if after is None else {"Last-Event-ID": str(after)})
    answer = backend.http.get("/v1/stream", params={"duration_s": 0} | query, headers=headers)
    assert answer.headers["content-type"].startswith("text/event-stream"), answer.text
    return list(events_of(answer.text.splitlines()))


@contextlib.contextmanager
def following(backend, key, **query):
    options = {"params": {"every_s": 0.5} | query, "headers": key, "timeout": 60, "trust_env": False}
    with httpx.stream("GET", f"{backend.url}/v1/stream", **options) as answer:
        assert answer.status_code == 200
        yield (event for event in events_of(answer.iter_lines()) if event[0])


def next_named(events, wanted):
    return next(data for name, data, _ in events if name == wanted)


def test_it_tells_of_new_estimates_and_alerts_of_its_fleets_until_its_key_is_revoked(listening):
    backend, samples = listening, days_of_use(0.1)
    pack = backend.enrol(vehicle="配送 1")
    with following(backend, backend.key("viewer", ["depot"]), cells=True) as events:
        first = next_named(events, "estimate")
        assert (first["vehicle"], first["soc"], first["cells"]) == ("配送 1", None, [])
        for part in (samples[:50], samples[50:100]):
            backend.send(pack, part)
            backend.settle(pack)
            summary = backend.get(f"/v1/packs/{pack['id']}/summary")
            told = next(data for name, data, _ in events if name == "estimate" and data["time"] == summary["time"])
            assert told["soc"] == summary["soc"] > 0
        assert told["cells"] == backend.get(f"/v1/packs/{pack['id']}/cells")["items"]
        assert (told["soh_c"], told["full_energy_wh"], bool(told["soh_c_unknown"])) == (None, None, True)
        raise_alert(backend, fleet="other")
        burning = raise_alert(backend)
        assert next_named(events, "alert.opened") in backend.get("/v1/alerts", pack=burning["id"])["items"]
        backend.http.delete(f"/v1/packs/{pack['id']}")
        assert next_named(events, "pack.removed") == {"pack": pack["id"]}
        backend.http.delete(f"/v1/keys/{backend.get('/v1/keys')['items'][0]['id']}")
        assert {data.get("fleet") for _, data, _ in events} <= {"depot"}


def test_a_reader_who_comes_back_misses_no_alert_or_is_told_of_the_gap(backend, monkeypatch):
    monkeypatch.setattr(live_stream, "_ALERTS_AT_ONCE", 2)
    monkeypatch.setattr(live_stream, "_PACKS_AT_ONCE", 2)
    ((_, _, left_at),) = so_far(backend)
    own = [raise_alert(backend)["id"] for _ in range(3)]
    raise_alert(backend, fleet="other")
    missed = so_far(backend, left_at, fleet="depot")
    alerts = backend.get("/v1/alerts", fleet="depot")["items"]
    assert sorted(data["id"] for name, data, _ in missed if name == "alert.opened") == sorted(a["id"] for a in alerts)
    assert [data["pack"] for name, data, _ in missed if name == "estimate"] == sorted(own)
    assert {data["pack"] for _, data, _ in so_far(backend, left_at, pack=own[0])[1:] if data} == {own[0]}

    with backend.engine.begin() as connection:
        run(connection, "UPDATE alert_news SET at = now() - interval '8 days'")
        alert_news.drop_old(connection, 7)
    for position, names in ((missed[-1][2], ["open"]), (left_at, ["open", "gap"]), (10**6, ["open", "gap"])):
        assert [name for name, _, _ in so_far(backend, position, fleet="depot", estimates=False)] == names


def test_an_alert_that_is_committed_after_a_later_one_is_not_passed(backend):
    raise_alert(backend)
    alert = Alert.model_validate(backend.get("/v1/alerts")["items"][0])
    with backend.engine.begin() as slow_worker:
        alert_news.add(slow_worker, "alert.closed", alert)
        raise_alert(backend)
        position = so_far(backend, 0, estimates=False)[-1][2]
    assert [name for name, _, _ in so_far(backend, position, estimates=False)] == ["open", "alert.closed"]


@pytest.mark.parametrize("query", [{"fleet": "depto"}, {"pack": "van-71"}, {"fleet": "north", "pack": "van-17"}])
def test_a_name_that_is_wrong_is_refused_and_not_met_with_silence(backend, query):
    backend.enrol(id="van-17"), backend.enrol(fleet="north")
    assert backend.http.get("/v1/stream", params=query | {"duration_s": 0}).status_code == 404


def test_too_many_are_refused_a_reader_who_leaves_frees_a_place_and_a_stop_ends_them(listening, monkeypatch):
    monkeypatch.setattr(long_answers, "MOST_PER_CALLER", 1)
    monkeypatch.setattr(long_answers, "MOST_AT_ONCE", 2)
    first, second, third = (listening.key("viewer") for _ in range(3))

    def status(key):
        return httpx.get(f"{listening.url}/v1/stream?duration_s=0", headers=key, trust_env=False).status_code

    with following(listening, first) as events:
        with following(listening, second):
            assert (status(first), status(third)) == (429, 503)
        wait_for(lambda: status(second) == 200, 20)
        listening.app.state.long_answers.must_end = lambda: True
        assert [name for name, _, _ in events] == ["open"]


def test_a_reader_who_leaves_a_busy_stream_leaves_no_error_in_the_log(listening, caplog, monkeypatch):
    monkeypatch.setattr(live_stream, "_PACKS_AT_ONCE", 1)
    for _ in range(8):
        listening.enrol()
    key = listening.key("viewer")
    for _ in range(3):
        with following(listening, key) as events:
            next(events)
    wait_for(lambda: not listening.app.state.long_answers.by_caller, 20)
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []
