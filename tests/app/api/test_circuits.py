import numpy as np
import pytest

from tests.estimators.rest.curves import log_of
from tests.servers import DAY_S

PATTERN = [{"duration_s": 30, "current_a": -45}, {"duration_s": 60, "current_a": 100, "limit_v": 14.0}]
RUN = "/v1/models/lead-acid/circuit/run"


def test_a_pattern_is_compared_with_telemetry_that_came_over_mqtt(server):
    asked = {"pattern": PATTERN, "soc": 0.9}
    run = server.http.post(RUN, json=asked | {"capacity_ah": 32}).json()
    assert (run["errors"], run["time_s"][-1], run["voltage_v"][-1]) == (None, 90, 14)
    pack = server.enrol(cells=1, model="lead-acid", capacity_ah=32)
    path = f"/v1/packs/{pack['id']}/circuit"
    assert "no telemetry" in server.http.post(f"{path}/run", json=asked).json()["detail"]
    server.publish(pack, log_of(DAY_S + np.array(run["time_s"]), run["current_a"], np.add(run["voltage_v"], 0.1)))
    errors = server.http.post(f"{path}/run", json=asked).json()["errors"]
    assert errors == pytest.approx(
        {"rows": 91, "voltage_rmse_v": 0.1, "current_rmse_a": 0, "charge_rmse_ah": 0}, abs=1e-4
    )
    for name, start in (("spice", "* 12 V 32 Ah"), ("vhdl-ams", "-- 12 V 32 Ah")):
        assert server.http.get(f"{path}/export", params={"format": name}).text.startswith(start)


def test_a_log_in_the_request_and_what_is_refused(backend):
    measured = {"time_s": [0, 1, 2], "current_a": [0, 0, None], "voltage_v": [12.5, 65.535, 12.5]}
    assert backend.http.post(RUN, json={"measured": measured}).json()["errors"]["voltage_rmse_v"] == 0
    for path, body, cause in (
        (RUN, {"measured": measured | {"time_s": [0]}}, "differ in length"),
        (RUN, {"measured": {name: [] for name in measured}}, "at least two rows"),
        (RUN.replace("lead-acid", "nmc"), {"pattern": PATTERN, "soc": 1}, "for lead-acid"),
    ):
        answer = backend.http.post(path, json=body)
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True)
    assert "12 V 80 Ah" in backend.http.get("/v1/models/lead-acid/circuit/export?capacity_ah=80").text
