import numpy as np
import pytest

from cellfleet.estimators.lead_acid.battery_type.classifier import STARTER_WARNING
from tests.estimators.lead_acid.battery_type.waveforms import PUBLISHED, capture_of
from tests.estimators.rest.curves import log_of
from tests.servers import DAY_S

ORDINARY, START_STOP = PUBLISHED[5], PUBLISHED[7]
CLASSIFIERS = "/v1/fleets/depot/battery-classifiers"


def enrol(backend, **settings):
    return backend.enrol(cells=1, model="lead-acid", capacity_ah=55, **({"case_width_mm": 173} | settings))


def mornings(batteries):
    """Each day, a rest at full charge with a test pulse in it."""
    rng, frames = np.random.default_rng(0), []
    for day, battery in enumerate(batteries):
        start_s = DAY_S + day * 86_400
        frames.append(log_of(start_s + np.arange(0.0, 700, 10), 0.0, np.full(70, 12.76)))
        frames.append(capture_of(battery.array(), rng, time_s=start_s + 650))
    return frames


def test_a_swap_for_an_ordinary_battery_goes_in_over_mqtt_and_is_flagged(server):
    pack, frames = enrol(server, start_stop=True), mornings([START_STOP] * 3 + [ORDINARY] * 2)
    path = f"/v1/packs/{pack['id']}/battery-type"
    assert "no crank or pulse" in server.get(path)["unknown"]
    server.publish(pack, *frames[:6])
    server.settle(pack)
    before = server.get(path)
    assert (before["type"], before["wrong_type"], before["swapped_at"]) == ("start-stop", False, None)
    server.publish(pack, *frames[6:])
    server.settle(pack)
    after = server.get(path)
    assert (after["type"], after["wrong_type"], after["warning"]) == ("ordinary", True, STARTER_WARNING)
    assert after["swapped_at"] == "2025-06-19T00:10:50Z"
    assert list(after["traits"].values()) == pytest.approx(ORDINARY.array(), rel=0.06)


def test_a_fleets_own_classifier_replaces_the_starter_for_that_fleet_alone(backend):
    own, other = enrol(backend), enrol(backend, fleet="other")
    for pack in (own, other):
        backend.send(pack, *mornings([ORDINARY]))
        backend.settle(pack)

    def verdict(pack):
        shown = backend.get(f"/v1/packs/{pack['id']}/battery-type")
        return shown["type"], shown["warning"]

    contrary = {
        "batteries": [START_STOP.model_dump() | {"type": "ordinary"}],
        "packs": [{"pack": own["id"], "model": "ours", "type": "start-stop", "case_width_mm": 173}],
    }
    assert backend.http.post(CLASSIFIERS, json=contrary, headers=backend.key("viewer")).status_code == 403
    elsewhere = backend.key("operator", ["other"])
    assert backend.http.post(CLASSIFIERS, json=contrary, headers=elsewhere).status_code == 404
    stolen = backend.http.post(CLASSIFIERS.replace("depot", "other"), json=contrary, headers=elsewhere)
    assert "there is no pack" in stolen.json()["detail"]

    (trained,) = backend.http.post(CLASSIFIERS, json=contrary).json()["items"]
    assert len(trained["coefficients"]) == 20
    assert trained["cross_validation"]["accuracy"] is None
    assert [one["warning"] for one in backend.get(CLASSIFIERS)["items"]] == [STARTER_WARNING, None]
    assert (verdict(own), verdict(other)) == (("start-stop", None), ("ordinary", STARTER_WARNING))
    assert [backend.http.delete(f"{CLASSIFIERS}/173").status_code for _ in range(2)] == [204, 404]
    assert verdict(own) == ("ordinary", STARTER_WARNING)


def test_an_unknown_type_comes_with_its_reason(backend):
    for pack, reason in ((enrol(backend, case_width_mm=None), "case_width_mm"), (backend.enrol(1), "only lead-acid")):
        backend.send(pack, *mornings([ORDINARY]))
        backend.settle(pack)
        assert reason in backend.get(f"/v1/packs/{pack['id']}/battery-type")["unknown"]
