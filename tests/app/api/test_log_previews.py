"""What a log tells of its pack before that is made."""

import numpy as np
import pytest

from cellfleet.vehicle.plant import LithiumPack, PackDesign, Sensors
from tests.estimators.small_drive import log_text
from tests.ingest.logs import can_pack


def preview(backend, content, **query):
    return backend.http.post("/v1/log-previews", content=content, params=query)


def test_the_cells_and_chemistry_are_found_and_the_outline_keeps_the_peaks(backend):
    samples = LithiumPack(PackDesign("lfp", 16, 100, sensors=Sensors(sample_s=1)), seed=1).drive(2500).samples.rounded()
    found = preview(backend, log_text(samples)).json()
    battery, outline = found["battery"], found["outline"]
    assert (battery["chemistry"], battery["cells"], found["needs_start"]) == ("lfp", 16, True)
    assert battery["nominal_voltage_v"] == pytest.approx(51.2, rel=0.015)  # as such batteries are sold
    assert 500 <= len(outline["time_s"]) <= 1000 and np.all(np.diff(outline["time_s"]) > 0)
    assert (min(outline["lowest_a"]), max(outline["highest_v"])) == (samples.current_a.min(), samples.voltage_v.max())
    assert backend.get("/v1/packs")["items"] == []


@pytest.mark.parametrize(
    ("column", "volts", "battery"),
    [
        ("voltage_v", 12.4, ("lead-acid", 1, 12)),
        ("voltage_v", 24.8, ("lead-acid", 1, 24)),
        ("voltage_v", 13.25, ("lfp", 4, 12.8)),
        ("pack_voltage_v", 370, None),
        ("voltage_v", 0, None),
    ],
)
def test_a_battery_known_by_one_voltage(backend, column, volts, battery):
    rows = "".join(f"{5 * row},-2,{volts}\n" for row in range(50))
    found = preview(backend, f"time_s,current_a,{column}\n{rows}").json()["battery"]
    if battery is None:
        assert found is None
    else:
        assert (found["chemistry"], found["cells"]) == battery[:2]
        assert found["nominal_voltage_v"] == pytest.approx(battery[2], rel=0.015)


def test_a_dbc_comes_before_its_frames_in_the_body(backend):
    dbc, frames = can_pack.DBC.encode("cp1252"), can_pack.candump(can_pack.drive()).encode()
    assert "raw CAN frames" in preview(backend, frames).json()["detail"]
    assert "the whole body has only" in preview(backend, dbc, dbc_bytes=len(dbc) + 1).json()["detail"]
    assert preview(backend, dbc + frames, dbc_bytes=len(dbc)).json()["log"]["cells"] == 4
    pack = backend.enrol(cells=4)
    stored = backend.http.post(f"/v1/packs/{pack['id']}/logs", content=dbc + frames, params={"dbc_bytes": len(dbc)})
    assert stored.json()["samples"] == backend.settle(pack)["samples_stored"] > 0
