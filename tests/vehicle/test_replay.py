import gzip
import json
from itertools import islice

import numpy as np
import pytest

from cellfleet.app.embedded.files import free_port
from cellfleet.app.services.simulated_logs import log_table
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import LogOptions, read_log
from cellfleet.vehicle.plant import LithiumPack, PackDesign, join
from tests.ingest.logs import can_pack
from tests.ingest.logs.sample import assert_same
from tests.servers import DAY_S
from tests.vehicle.paper_case import RATED_AH, used_car_in_town
from tests.vehicle.replays import assert_equal_within_rounding, every_cell, replay_and_estimate


@pytest.fixture(scope="module")
def trip():
    pack = LithiumPack(PackDesign(cells=3, capacity_ah=50), start_s=DAY_S)
    return join([pack.park(600), pack.drive(1200)]).samples


@pytest.fixture
def log(trip, tmp_path):
    log_table(trip).write_csv(tmp_path / "my trip.csv")
    return tmp_path / "my trip.csv"


@pytest.mark.parametrize(("name", "model", "capacity_ah"), [("leaf_24kwh", "lmo", 66), ("fleet_car3", "nmc", 130)])
def test_a_real_cars_history_over_rest_equals_estimate(server, data_dir, tmp_path, name, model, capacity_ah):
    with gzip.open(data_dir / "packs" / f"{name}.csv.gz", "rt") as whole:
        (tmp_path / f"{name}.csv").write_text("".join(islice(whole, 1200)))
    served, from_file = replay_and_estimate(server, tmp_path / f"{name}.csv", name, model, capacity_ah, tmp_path)
    assert np.ptp(served["soc"][:, 0]) > 0.05
    assert_equal_within_rounding(served, from_file)


def test_the_published_used_car_is_followed_through_mqtt(server, cellfleet, tmp_path):
    cellfleet("simulate", "--laboratory", "--capacity-ah", RATED_AH, "--out-dir", tmp_path / "tests")
    model, tests = tmp_path / "model.json", sorted((tmp_path / "tests").iterdir())
    cellfleet("fit", *tests, "--chemistry", "nmc", "--capacity-ah", RATED_AH, "--out", model)
    drive = used_car_in_town(seed=0, start_s=DAY_S)
    log_table(drive.samples).write_parquet(tmp_path / "used-car.parquet")
    cellfleet("replay", tmp_path / "used-car.parquet", "--model", model, env=server.env)

    pack = server.settle({"id": "used-car"})
    served = every_cell(server, pack)
    truth = drive.truth.rows(np.searchsorted(drive.samples.time_s, served["time_s"][:, 0])).values
    cells, true_soh_c = server.get("/v1/packs/used-car/cells")["items"], truth["soh_c"][-1]
    soh_c, sd, relative = np.array([[c["soh_c"], c["soh_c_sd"], c["relative_capacity"]] for c in cells], float).T
    assert np.sqrt(np.mean((served["soc"] - truth["soc"]) ** 2, axis=0)).max() < 0.01
    # The top third cannot show lost lithium, so the level is uncertain. The cells' differences are not.
    assert np.all(np.abs(soh_c - true_soh_c) < np.minimum(2 * sd, 0.08))
    assert np.abs(relative - true_soh_c / np.median(true_soh_c)).max() < 0.02


def test_replay_does_not_take_over_a_pack_unless_told_and_twice_changes_nothing(server, cellfleet, log, trip):
    assert "180 samples of 3 cell(s)" in cellfleet("replay", log, "--model", "nmc", env=server.env).stdout
    refused = cellfleet("replay", log, "--model", "nmc", env=server.env, check=False)
    assert refused.returncode == 1 and "pack my-trip exists" in refused.stderr
    cellfleet("replay", log, "--rotate", "--speed", "1000", env=server.env)
    assert server.settle({"id": "my-trip"})["samples_stored"] == len(trip)


def test_replay_fails_with_the_cause_when_frames_are_not_stored(server, cellfleet, log, tmp_path):
    pack, credential = server.enrol(cells=4), tmp_path / "credential.json"

    def failure(mqtt_url=server.mqtt_url, patience_s=3):
        credential.write_text(json.dumps(pack))
        flags = ["--credential", credential, "--mqtt-url", mqtt_url, "--patience-s", patience_s]
        done = cellfleet("replay", log, *flags, check=False)
        assert done.returncode == 1 and pack["mqtt"]["password"] not in done.stderr
        return done.stderr

    assert "the frame has 3 cells, but the pack has 4" in failure(patience_s=60)
    assert "Connection refused" in failure(f"mqtt://127.0.0.1:{free_port()}", patience_s=1)
    pack["mqtt"]["password"] = "a-wrong-password"
    assert "the broker refused the connection" in failure()


def test_the_history_marks_what_was_estimated_on_board(server, cellfleet, trip, tmp_path):
    pack = server.enrol()
    (tmp_path / "credential.json").write_text(json.dumps(pack["mqtt"]))
    columns = {name: getattr(trip, name).tolist() for name in ("current_a", "voltage_v", "temperature_c")}
    flags = ["--on-board", "--model", "nmc", "--cells", 3, "--capacity-ah", 50]
    flags += ["--spool", tmp_path / "spool", "--credential", tmp_path / "credential.json"]
    cellfleet("unit", *flags, input=json.dumps({"time": trip.time_s.tolist()} | columns), env=server.env)

    assert server.settle(pack)["samples_stored"] == 0
    items = server.get(f"/v1/packs/{pack['id']}/cells/2/history")["items"]
    tracker = Tracker(builtin_model("nmc"), PackSpec(cells=3, capacity_ah=50))
    expected = tracker.advance(tracker.start(), trip)
    assert {item["estimated_by"] for item in items} == {"vehicle"}
    np.testing.assert_allclose([item["soc"] for item in items], expected.values["soc"][:, 1], atol=1e-4)


def test_can_frames_are_imported_and_replayed_alike(server, cellfleet, tmp_path):
    (log := tmp_path / "bus.log").write_text(can_pack.candump(can_pack.drive()))
    (dbc := tmp_path / "pack.dbc").write_text(can_pack.DBC)
    for command in ("import", "replay"):
        flags = ["--pack", f"can-{command}", "--model", "auto", "--type", "bus", "--dbc", dbc]
        cellfleet(command, log, *flags, env=server.env)
        assert {"model": "auto", "type": "bus"}.items() <= server.get(f"/v1/packs/can-{command}").items()
        (out := tmp_path / "out.csv").write_bytes(server.http.get(f"/v1/packs/can-{command}/exports/telemetry").content)
        assert_same(read_log(out), read_log(log, LogOptions(dbc=can_pack.DBC)))
    again = ["import", log, "--pack", "can-import", "--dbc", dbc, "--positive", "discharge"]
    assert "--replace" in cellfleet(*again, env=server.env).stderr
    cellfleet(*again, "--replace", env=server.env)
    out.write_bytes(server.http.get("/v1/packs/can-import/exports/telemetry").content)
    assert_same(read_log(out), read_log(log, LogOptions(dbc=can_pack.DBC, positive="discharge")))
