"""Keep what this version stores, for every later one to open: `python -m tests.released.make`.

Run it once for each release that changes a format. Never remake or edit an earlier release's folder.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from cellfleet import __version__
from cellfleet.app.embedded.files import free_port
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.fleet import Life, SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign
from tests.drives import days_of_use
from tests.servers import DAY_S, Server

SPOOLED_SAMPLES = 25

_PATHS = [
    *(f"/v1/{name}" for name in ("fleets", "keys", "alerts?kind=thermal_runaway", "set-aside", "reuse-decisions")),
    *(f"/v1/{name}" for name in ("reuse-policies/strict", "models/fitted", "packs/starter/captures")),
    *(f"/v1/{name}" for name in ("people", "packs/car/certificate-links", "packs/dongle")),
    *(
        f"/v1/packs/{pack}{part}"
        for pack in ("car", "starter", "on-board")
        for part in ("", "/cells", "/cells/1/history?points=12&beliefs=true", "/telemetry?limit=5", "/rests?limit=2")
    ),
]


def cellfleet(*arguments):
    subprocess.run([sys.executable, "-m", "cellfleet", *map(str, arguments)], check=True)


def make(folder, scratch):
    samples = days_of_use(2, sample_s=10)
    cellfleet("simulate", "--laboratory", "--capacity-ah", 50, "--out-dir", scratch / "tests")
    fit = ["--chemistry", "nmc", "--capacity-ah", 50, "--out", scratch / "nmc.json"]
    cellfleet("fit", *sorted((scratch / "tests").glob("*.csv")), *fit)
    (folder / "model-nmc.json").write_text(json.dumps(json.loads((scratch / "nmc.json").read_text())))
    (folder / "model-lead-acid.json").write_text(builtin_model("lead-acid").model_dump_json())
    (folder / "model-with-ageing.json").write_text(builtin_model("nmc").model_dump_json())
    with Server(scratch) as server:
        server.http.put("/v1/models/fitted", content=(folder / "model-nmc.json").read_bytes()).raise_for_status()
        car = _fill(server, samples)
        viewer = server.key("viewer")
        answers = {path: server.get(path) for path in _PATHS}
        cellfleet("backup", folder / "backup.sql.zst", "--data-dir", server.data_dir)
    # The credential and the key open nothing but this backup.
    (folder / "answers.json").write_text(json.dumps({"car": car, "viewer": viewer, "answers": answers}))
    nowhere = Broker("127.0.0.1", free_port())
    with Unit(folder / "unit.spool", nowhere, car["mqtt"]["topic"], frame_s=100) as unit:
        for row in range(SPOOLED_SAMPLES):  # two frames, and a batch that is still open
            unit.add(replace(samples[row : row + 1], time_s=samples.time_s[-1:] + 100 + 10 * row))


def _fill(server, samples):
    car, on_board = server.enrol(id="car", model="fitted"), server.enrol(id="on-board")
    starter = server.enrol(id="starter", model="lead-acid", cells=1, vehicle="car")
    server.enrol(id="dongle", source="wican")
    burning = {"time": [samples.time_s[-1] + 5], "current_a": [0], "voltage_v": [[5, 5, 5]], "temperature_c": [[150]]}
    server.publish(car, samples, burning, b"not a frame")
    tracker = Tracker(builtin_model("nmc"), PackSpec(cells=3, capacity_ah=50))
    server.publish(on_board, tracker.advance(tracker.start(), samples[:20]))
    day = Life(SimulatedPack("starter", "car", BatteryDesign(sample_s=10), hour=7), DAY_S).until(DAY_S + 86_400)
    server.publish(starter, day.samples, day.captures[0])
    for pack in (car, on_board, starter):
        server.settle(pack)
    cell_id = server.get("/v1/reuse-candidates", pack="car")["items"][0]["cell_id"]
    for method, path, body in (
        ("PUT", "/v1/reuse-policies/strict", {}),
        ("POST", "/v1/people", {"name": "An operator", "email": "operator@fleet.example", "role": "operator"}),
        ("POST", "/v1/packs/car/certificate-links", {"note": "for a buyer"}),
        ("POST", "/v1/fleets/depot/feeds", {"source": "tesla"}),
        ("POST", "/v1/reuse-decisions", {"cell_ids": [cell_id], "decision": "hold", "note": "look again"}),
        ("PUT", f"/v1/alerts/{server.get('/v1/alerts?kind=thermal_runaway')['items'][0]['id']}/acknowledgement", {}),
    ):
        server.http.request(method, path, json=body).raise_for_status()
    return car


if __name__ == "__main__":
    release = Path(__file__).parent / __version__
    release.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        make(release.resolve(), Path(temporary))
