"""A data folder that release 0.1.0 made, with retention on, is upgraded."""

import pytest

from tests.ingest.estimating.test_records import OLD_S, RECENT_S, frames_of, heat_alerts, parked, record_of
from tests.released.code import released_server
from tests.released.test_released import assert_still_says
from tests.servers import Server, wait_for

HOT = (25, 85, 25)
LISTS = ("/v1/keys", "/v1/reuse-decisions", "/v1/alerts?kind=over_temperature")


def test_every_sample_decision_alert_key_credential_and_harm_is_found(tmp_path):
    with released_server("0.1.0", tmp_path) as old:
        assert "recomputed" not in old.enrol()
        packs = driving, still_hot, retired, changed = [old.enrol() for _ in range(4)]
        for pack in packs:
            old.publish(pack, parked(OLD_S, HOT))
        old.publish(driving, parked(OLD_S + 600), parked(RECENT_S))
        old.publish(still_hot, parked(RECENT_S, HOT))
        for pack in packs:
            old.settle(pack, 600)
        cell_id = old.get("/v1/reuse-candidates", pack=driving["id"], cell=2)["items"][0]["cell_id"]
        old.http.post("/v1/reuse-decisions", json={"cell_ids": [cell_id], "decision": "reject"}).raise_for_status()
        old.http.put(f"/v1/alerts/{heat_alerts(old, still_hot)[0][0]}/acknowledgement", json={}).raise_for_status()
        viewer = old.key("viewer")
    with released_server("0.1.0", tmp_path, raw_retention_days=7) as old:
        wait_for(lambda: frames_of(old, retired) == 0, what="retention")
        # This throws its last checkpoint away, so only its evidence knows of the heat.
        old.http.patch(f"/v1/packs/{changed['id']}", json={"charge_limit_a": 80}).raise_for_status()
        paths = [*LISTS, *(f"/v1/packs/{pack['id']}/{part}" for pack in packs for part in ("telemetry", "cells"))]
        answers, records = {path: old.get(path) for path in paths}, [record_of(old, pack) for pack in packs]
        alerts = [heat_alerts(old, pack) for pack in (driving, still_hot)]

    with Server(tmp_path, raw_retention_days=7) as new:
        for path, answer in answers.items():
            assert_still_says(new.get(path), answer, path)
        assert new.http.get("/v1/packs", headers=viewer).status_code == 200
        for pack, (grade, figures) in zip(packs, records, strict=True):
            later = parked(RECENT_S + 9000, HOT if pack is still_hot else (25, 25, 25))
            assert new.publish(pack, later)[0].status == "stored"
            new.settle(pack, 600)
            assert grade == "unfit" and figures["temperature_max_c"] == 85
            added = {"logged_h": 590 / 3600, "discharged_ah": 2 * 590 / 3600, "hot_h": 590 / 3600 * (pack is still_hot)}
            expected = {name: value + added.get(name, 0) for name, value in figures.items()}
            assert record_of(new, pack) == ("unfit", pytest.approx(expected, abs=2e-3))
        assert [heat_alerts(new, pack) for pack in (driving, still_hot)] == alerts
        assert [frames_of(new, pack) for pack in packs] == [120, 120, 60, 60]
