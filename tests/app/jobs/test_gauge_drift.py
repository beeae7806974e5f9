"""What a vehicle says of itself is shown and checked, and never believed."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cellfleet.app.jobs import gauge_drift
from cellfleet.app.services.vehicle_gauges import compared_health
from cellfleet.estimators.core.contract import Evidence
from cellfleet.store import packs, vehicle_gauges
from cellfleet.store.latest import Latest
from tests.drives import days_of_use, estimated_offline
from tests.servers import DAY_S


def alerts(backend, pack, **more):
    backend.settle(pack)
    gauge_drift.run(backend.engine, backend.settings)
    return [
        each for each in backend.get("/v1/alerts", pack=pack["id"], **more)["items"] if each["kind"] == "gauge_drift"
    ]


def test_a_gauge_that_drifts_raises_an_alert_and_changes_no_estimate(backend):
    samples = days_of_use(1)
    ours = estimated_offline(samples)
    soc = np.interp(samples.time_s, ours["time_s"], ours["soc"].mean(axis=1))
    odometer_km = np.linspace(80_000, 80_090, len(samples))
    sound, drifting = backend.enrol(), backend.enrol()
    displayed = np.clip((soc - 0.07) / 0.86, 0, 1)  # it hides 7 % at each end
    backend.send(sound, replace(samples, whole={"vehicle_soc": displayed, "odometer_km": odometer_km}))
    half = len(samples) // 2
    backend.send(drifting, replace(samples, whole={"vehicle_soc": soc - 0.3})[:half])
    assert not alerts(backend, sound)
    (alert,) = alerts(backend, drifting)
    assert alert["ended_at"] is None and abs(alert["evidence"]["ours"] - alert["evidence"]["vehicle"] - 0.3) < 0.02
    backend.send(drifting, replace(samples, whole={"vehicle_soc": soc})[half:])
    assert alerts(backend, drifting)[0]["ended_at"]
    np.testing.assert_array_equal(backend.history(sound)["soc"], backend.history(drifting)["soc"])

    path = f"/v1/packs/{sound['id']}"
    shown = backend.get(f"{path}/vehicle-gauges")
    assert shown["odometer_km"]["value"] == 80_090 and shown["soc"]["drifts"] is False and shown["soh"] is None
    backend.http.delete(
        f"{path}/telemetry", params={"from": datetime.fromtimestamp(samples.time_s[half], UTC).isoformat()}
    )
    assert backend.get(f"{path}/vehicle-gauges")["odometer_km"]["value"] == round(odometer_km[half - 1], 5)


def test_health_is_compared_only_once_ours_is_known(backend):
    pack = backend.enrol()
    frame = {
        "time": [DAY_S],
        "current_a": [0],
        "voltage_v": [[3.8] * 3],
        "vehicle_capacity_ah": [48],
        "vehicle_soc": [61],
    }
    assert "per cent" in backend.http.post(f"/v1/packs/{pack['id']}/telemetry", json=frame).json()["reason"]
    backend.settle(pack)
    shown = backend.get(f"/v1/packs/{pack['id']}/vehicle-gauges")
    assert (shown["soh"]["vehicle"], shown["soh"]["drifts"], shown["soc"]) == (0.96, None, None)
    with backend.engine.connect() as connection:
        assert vehicle_gauges.odometer_histories(connection, [pack["id"]]) == {}
        for soh, sd, drifts in ((0.9, 0.01, False), (0.8, 0.01, True), (0.8, 0.06, False)):
            values = {"soh_c": soh, "soh_c_sd": sd, "soh_c_evidence": Evidence.SUFFICIENT}
            ours = Latest(DAY_S, None, {name: np.full(3, value) for name, value in values.items()})
            assert compared_health(connection, packs.get(connection, None, pack["id"]), ours).drifts is drifts
