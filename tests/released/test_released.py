"""What users stored with each release opens whole in this one."""

import json
import shutil
from pathlib import Path

import pytest

from cellfleet.app.services import backups
from cellfleet.estimators.chemistries import parse_model
from cellfleet.vehicle import Broker, Unit
from tests.released.make import SPOOLED_SAMPLES
from tests.servers import Server

pytestmark = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])

HERE = Path(__file__).parent


def assert_still_says(now, then, where):
    """A later version may add fields, and may not drop or change any."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_still_says(now[name], value, f"{where}.{name}")
    elif isinstance(then, list):
        for item, earlier in zip(now, then, strict=True):
            assert_still_says(item, earlier, where)
    else:
        assert now == then, where


def test_its_model_files_open(release):
    files = sorted((HERE / release).glob("model-*.json"))
    assert len(files) >= 2
    for file in files:
        text = file.read_text()
        assert_still_says(parse_model(text).model_dump(mode="json"), json.loads(text), file.name)


def test_its_database_answers_as_it_did_and_takes_its_spool(release, new_database, tmp_path):
    kept, database_url = json.loads((HERE / release / "answers.json").read_text()), new_database("template0")
    backups.restore(database_url, HERE / release / "backup.sql.zst")
    with Server(tmp_path, database_url=database_url) as server:
        for path, answer in kept["answers"].items():
            assert_still_says(server.get(path), answer, path)
        assert server.http.get("/v1/packs/car", headers=kept["viewer"]).status_code == 200
        login = kept["car"]["mqtt"]
        broker = Broker("127.0.0.1", server.mqtt_port, username=login["username"], password=login["password"])
        with Unit(shutil.copy(HERE / release / "unit.spool", tmp_path), broker, login["topic"]) as unit:
            assert unit.flush(60)
        before = kept["answers"]["/v1/packs/car"]["samples_stored"]
        assert server.settle(kept["car"])["samples_stored"] == before + SPOOLED_SAMPLES
