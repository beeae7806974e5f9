"""A fleet's history and its gauges agree with what each pack's own routes say."""

import csv
import io
import re
from datetime import datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.app.ageing_fleet import aged, claims
from tests.app.api.test_webhooks import raise_alert
from tests.drives import days_of_use

VEHICLE = '=1+1 "配送" \\ 1'


@pytest.fixture
def fleet(backend):
    """An aged pack, one that has not shown its capacity, one on fire, a silent one, and another fleet's."""
    aged(backend, claims(0.9, 0.02, 2), id="b-aged", vehicle=VEHICLE)
    backend.send(backend.enrol(id="c-young"), days_of_use(0.2)[:200])
    raise_alert(backend, id="d-burning")
    backend.enrol(id="a-silent"), backend.enrol(id="e-silent"), raise_alert(backend, id="far", fleet="other")
    return backend


def test_one_request_gives_every_packs_history_as_json_or_csv(fleet):
    whole = fleet.get("/v1/packs/b-aged/history")["items"]
    for query in ({"points": 1}, {"from": whole[2]["time"], "to": whole[6]["time"], "points": 3}, {"points": 5}):
        answer = fleet.get("/v1/fleets/depot/history", **query)
        assert answer["next"] is None
        assert answer["items"] == [
            {"pack": pack, "vehicle": vehicle} | item
            for pack, vehicle in (("b-aged", VEHICLE), ("c-young", None), ("d-burning", None))
            for item in fleet.get(f"/v1/packs/{pack}/history", **query)["items"]
        ]
        assert sum(item["pack"] == "b-aged" for item in answer["items"]) == query["points"]
    text = fleet.http.get("/v1/fleets/depot/history?format=csv&points=5").content.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert set(rows[0]) == set(answer["items"][0])
    assert rows[0]["vehicle"] == f"'{VEHICLE}"
    for name in ("time", "soc", "soh_c"):
        assert [row[name] for row in rows] == ["" if (v := item[name]) is None else str(v) for item in answer["items"]]
    assert fleet.get("/v1/fleets/depot/history", to="2001-01-01T00:00:00Z")["items"] == []


def test_the_gauges_agree_with_the_pages_and_leave_out_what_is_not_known(fleet):
    text = fleet.http.get("/metrics/packs", headers=fleet.key("viewer", ["depot"])).text
    families = {family.name: family.samples for family in text_string_to_metric_families(text)}

    def gauge(name):
        return {sample.labels["pack"]: sample.value for sample in families[f"cellfleet_pack_{name}"]}

    shown = {pack["id"]: pack for item in fleet.get("/v1/overview", fleet="depot")["items"] for pack in item["packs"]}
    assert gauge("status") == {"a-silent": 1, "b-aged": 0, "c-young": 1, "d-burning": 3, "e-silent": 1}
    for name, figure in (("soc_ratio", "soc"), ("soh_ratio", "soh_c"), ("soh_sd_ratio", "soh_c_sd")):
        assert gauge(name) == {pack: each[figure] for pack, each in shown.items() if each[figure] is not None}
    assert gauge("soh_ratio") == {"b-aged": pytest.approx(0.9, abs=0.001)}
    ageing = fleet.get("/v1/packs/b-aged/ageing")
    assert gauge("full_energy_watthours") == {"b-aged": ageing["full_energy_wh"]}
    reported = datetime.fromisoformat(shown["c-young"]["latest_at"])
    assert gauge("last_sample_timestamp_seconds")["c-young"] == reported.timestamp()
    assert families["cellfleet_pack_soh_ratio"][0].labels == {"fleet": "depot", "pack": "b-aged", "vehicle": VEHICLE}

    dashboard = fleet.get("/static/grafana-packs.json")
    asked = {name for each in dashboard["panels"] for name in re.findall(r"cellfleet_\w+", each["targets"][0]["expr"])}
    assert len(asked) > 4 and all(families[name] for name in asked)
