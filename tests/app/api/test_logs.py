"""Uploads, exports and the quality report, through the API."""

import gzip
import io
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cellfleet.app.services import exports
from cellfleet.estimators.core.samples import merge
from cellfleet.ingest.logs import read_log, stream_log
from cellfleet.store.database import run
from tests.estimators.small_drive import log_text, small_drive
from tests.ingest.logs.sample import assert_same, read
from tests.servers import DAY_S

DRIVE = small_drive(start_s=DAY_S)


def upload(backend, pack, content, headers=None, **query):
    return backend.http.post(f"/v1/packs/{pack['id']}/logs", content=content, params=query, headers=headers)


def export(backend, pack, what, **query):
    answer = backend.http.get(f"/v1/packs/{pack['id']}/exports/{what}", params=query)
    assert answer.status_code == 200, answer.text
    return answer.content


def test_an_upload_equals_the_same_frames_and_twice_changes_nothing(backend):
    uploaded, sent = backend.enrol(), backend.enrol()
    backend.send(sent, DRIVE[:100], DRIVE[100:])
    content = gzip.compress(log_text(DRIVE).encode())
    result = upload(backend, uploaded, content).json()
    assert (result["samples"], result["first_at"], result["log"]["cells"]) == (300, "2025-06-16T00:00:00Z", 3)
    backend.settle(sent)
    assert backend.settle(uploaded)["samples_stored"] == 300
    np.testing.assert_equal(backend.history(uploaded), backend.history(sent))

    def frames():
        with backend.engine.connect() as connection:
            return run(connection, "SELECT count(*) FROM frames").scalar()

    before = frames()
    assert upload(backend, uploaded, content).json() == result
    assert frames() == before


def test_progress_comes_as_lines_that_end_in_the_result_or_the_error(backend):
    pack, lines = backend.enrol(), {"Accept": "application/x-ndjson"}
    *progress, last = map(json.loads, upload(backend, pack, log_text(DRIVE), lines).iter_lines())
    assert all(0 <= line["progress"] <= 1 for line in progress)
    assert last["result"]["samples"] == 300
    *_, last = upload(backend, pack, log_text(small_drive(cells=2)), lines).iter_lines()
    assert json.loads(last) == {"error": f"the log has 2 cells, but pack {pack['id']} has 3"}


def test_a_second_undated_log_needs_a_start(backend):
    pack, other = backend.enrol(), log_text(small_drive(seed=1))
    assert upload(backend, pack, log_text(small_drive()[:200])).json()["first_at"] == "2020-01-01T00:00:00Z"
    assert upload(backend, pack, log_text(small_drive())).json()["samples"] == 300
    assert "--start" in upload(backend, pack, other).json()["detail"]
    assert upload(backend, pack, other, start="2024-05-01T10:00:00+02:00").json()["first_at"] == "2024-05-01T08:00:00Z"
    assert backend.settle(pack)["samples_stored"] == 600


def test_rows_with_impossible_times_are_set_aside_and_reported_as_clock_faults(backend):
    pack, drive = backend.enrol(), small_drive(start_s=DAY_S)
    drive.time_s[[0, 1]] = 0, 4e9
    result = upload(backend, pack, log_text(drive)).json()
    assert (result["samples"], result["set_aside_samples"]) == (298, 2)
    backend.settle(pack)
    quality = backend.get(f"/v1/packs/{pack['id']}/quality")
    assert (quality["samples"], quality["set_aside"]) == (298, {"clock": 2})
    assert [finding["kind"] for finding in quality["findings"]] == ["clock"]


def test_bad_uploads_are_refused_and_inspection_stores_nothing(backend):
    pack = backend.enrol()
    assert upload(backend, pack, b"\x00\xff" * 50).status_code == 422
    assert "timezone" in upload(backend, pack, log_text(DRIVE), timezone="Mars/Olympus").json()["detail"]
    assert backend.http.post(f"/v1/packs/{pack['id']}/logs", files={"file": log_text(DRIVE)}).status_code == 415
    assert upload(backend, pack, log_text(DRIVE), backend.key("viewer")).status_code == 403
    assert backend.http.post("/v1/log-inspections", content=log_text(DRIVE)).json()["rows"] == 300
    assert backend.settle(pack)["samples_stored"] == 0


def test_a_reversed_sign_is_named_and_correcting_it_recomputes_the_history(backend):
    reversed_, right = backend.enrol(), backend.enrol()
    backend.send(reversed_, replace(DRIVE, current_a=-DRIVE.current_a))
    backend.send(right, DRIVE)
    backend.settle(reversed_), backend.settle(right)
    route = f"/v1/packs/{reversed_['id']}"
    (finding,) = backend.get(f"{route}/quality")["findings"]
    assert (finding["kind"], finding["fix"]) == ("wrong_sign", {"current_sign": -1})
    assert not np.allclose(backend.history(reversed_)["soc"], backend.history(right)["soc"], atol=0.01)

    assert backend.http.patch(route, json=finding["fix"]).status_code == 200
    backend.settle(reversed_)
    np.testing.assert_equal(backend.history(reversed_), backend.history(right))
    assert backend.get(f"{route}/quality")["findings"] == []


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_exported_telemetry_reads_back_as_it_was_sent(backend, tmp_path, kind):
    pack, later = backend.enrol(), small_drive(start_s=DAY_S + 30 * 86_400)
    later = replace(later, current_a=later.current_a + np.arange(3), temperature_c=np.full((300, 4), 255.0)).rounded()
    later.voltage_v[0] = 65.535, np.nan, 0
    backend.send(pack, DRIVE, later)
    assert_same(read(tmp_path, export(backend, pack, "telemetry", format=kind)), merge([DRIVE, later]))


def test_exported_estimates_are_the_history(backend, monkeypatch):
    monkeypatch.setattr(exports, "_CELL_ESTIMATES_AT_ONCE", 21)
    pack = backend.enrol(capacity_ah=None)
    assert pl.read_csv(export(backend, pack, "estimates")).is_empty()
    backend.send(pack, DRIVE)
    backend.settle(pack)
    history, table = (
        backend.history(pack, 2),
        pl.read_parquet(io.BytesIO(export(backend, pack, "estimates", format="parquet"))),
    )
    history = {name: values[:-1] for name, values in history.items()}  # the route adds the latest state
    assert len(table) == 3 * len(history["time_s"])
    for second in (table.filter(cell=2), pl.read_csv(export(backend, pack, "estimates", cell=2))):
        assert second["time_s"].to_list() == history["time_s"].tolist()
        np.testing.assert_allclose(second["soc"], history["soc"], rtol=1e-4)
        assert second["soh_c"].is_null().all()
        assert second.select("cell", "estimated_by").unique().rows() == [(2, "backend")]
    assert pl.read_csv(export(backend, pack, "estimates", beliefs=True))["soh_c"].null_count() == 0


def test_a_cell_is_exported_as_valid_bdf_with_its_sign_corrected(backend, tmp_path):
    import bdf
    import pandas

    pack, drive = backend.enrol(current_sign=-1), small_drive(start_s=DAY_S)
    drive.voltage_v[0, 1] = 65.535
    backend.send(pack, replace(drive, current_a=-drive.current_a))
    path = tmp_path / "cell.bdf.csv"
    path.write_bytes(export(backend, pack, "bdf", cell=2))
    verdict = bdf.validate(pandas.read_csv(path), report=False)
    assert (verdict["ok"], verdict["extras"], verdict["time_stats"]["monotonic"]) == (True, [], True)
    assert read_log(path).time_s[0] == 0
    expected = replace(drive, voltage_v=drive.voltage_v[:, 1:2], temperature_c=drive.temperature_c[:, :1])
    assert_same(next(stream_log(path, on_clock=True)), expected[1:])
