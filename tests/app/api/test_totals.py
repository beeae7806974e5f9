"""Packs that report only their whole voltage and their extreme cells."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.ingest.formats.frames import decode_frame, encode_frame
from tests.drives import cut, days_of_use, estimated_offline
from tests.servers import DAY_S

FRAME = {"time": [DAY_S, DAY_S + 1], "current_a": [-5, -5]}
TOTALS = FRAME | {"pack_voltage_v": [11.4, 11.4], "cell_min_v": [None, 3.78], "cell_max_v": [3.81, 3.82]}
CELLS = {"time": [DAY_S + 9], "current_a": [-5], "voltage_v": [[3.7, 3.8, 3.9]]}


def test_named_columns_survive_packing_and_frames_without_them_stay_kind_1():
    samples = days_of_use(1)[:50]
    assert encode_frame(samples)[4:6] == b"\1\1"
    whole = {"odometer_km": np.linspace(3e5, 3e5 + 49, 50), "pack_voltage_v": np.r_[np.nan, np.full(49, 351.25)]}
    np.testing.assert_equal(decode_frame(encode_frame(replace(samples, whole=whole))).whole, whole)


def test_the_mean_cell_is_estimated_as_cell_0_and_the_pack_is_so_many_of_them(backend):
    samples, pack, every_cell = days_of_use(1)[:900], backend.enrol(), backend.enrol()
    backend.send(pack, *cut(samples.as_totals(), 400))
    backend.send(every_cell, samples)
    assert backend.settle(pack)["totals_only"]
    path = f"/v1/packs/{pack['id']}"
    expected = estimated_offline(samples.as_totals().mean_cell(3))
    np.testing.assert_allclose(backend.history(pack, 0)["soc"], expected["soc"][:, 0], 1e-4)
    assert [cell["cell"] for cell in backend.get(f"{path}/cells")["items"]] == [0]
    assert "mean cell" in backend.http.get(f"{path}/cells/1").json()["detail"]
    summary, whole = backend.get(f"{path}/summary"), backend.get(f"/v1/packs/{every_cell['id']}/summary")
    assert summary["energy_wh"] == pytest.approx(whole["energy_wh"], 0.1)
    assert summary["voltage_imbalance_v"] == pytest.approx(np.ptp(samples.voltage_v[-1]), abs=5e-4)
    assert summary["discharge_limiting_cell"] is None
    assert backend.get("/v1/reuse-candidates", pack=pack["id"])["items"] == []
    assert backend.http.post(f"{path}/replacements", json={"cells": [1]}).status_code == 409
    assert "no cells to grade" in backend.http.get(f"{path}/report").json()["detail"]
    for part in ("quality", "rests", "exports/bdf"):
        assert backend.http.get(f"{path}/{part}").status_code == 200, part
    assert set(pl.read_csv(io.BytesIO(backend.http.get(f"{path}/exports/estimates").content))["cell"]) == {0}
    copy = backend.enrol()
    exported = backend.http.get(f"{path}/exports/telemetry").content
    assert backend.http.post(f"/v1/packs/{copy['id']}/logs", content=exported).status_code == 200
    backend.settle(copy)
    np.testing.assert_array_equal(backend.history(copy, 0)["soc"], backend.history(pack, 0)["soc"])


def test_the_first_frame_decides_and_one_of_the_other_sort_is_not_lost(backend):
    totals, cells = backend.enrol(), backend.enrol()
    backend.send(totals, TOTALS, CELLS)
    last = backend.get(f"/v1/packs/{totals['id']}/telemetry")["items"][-1]
    assert (last["pack_voltage_v"], last["cell_min_v"], last["cell_max_v"]) == (11.4, 3.7, 3.9)
    backend.send(cells, CELLS | {"pack_voltage_v": "ignored beside the cells"})
    refusal = backend.http.post(f"/v1/packs/{cells['id']}/telemetry", json=TOTALS).json()
    assert "only the pack's totals" in refusal["detail"] and refusal["set_aside"]


def test_a_lithium_block_may_send_its_one_voltage(backend):
    block = backend.enrol(cells=4, model="lfp")
    backend.send(block, FRAME | {"voltage_v": [13.2, 13.2]})
    assert backend.settle(block)["totals_only"]
    assert backend.get(f"/v1/packs/{block['id']}/cells/0")["voltage_v"] == pytest.approx(3.3, abs=1e-3)


def test_a_voltage_that_follows_its_current_is_stored_beside_it(backend):
    pack, volts = backend.enrol(), [3.7, 3.7, 3.7]
    backend.send(pack, {"time": [DAY_S, DAY_S + 0.1], "current_a": [-5, None], "voltage_v": [None, volts]})
    backend.send(pack, {"time": [DAY_S + 1], "current_a": [-6], "voltage_v": [None]})
    backend.send(pack, {"time": [DAY_S + 1.1], "current_a": [None], "voltage_v": [volts]})
    items = backend.get(f"/v1/packs/{pack['id']}/telemetry")["items"]
    assert [(item["current_a"], item["voltage_v"][0]) for item in items] == [
        (-5, None),
        (None, 3.7),
        (-6, None),
        (None, 3.7),
    ]


@pytest.mark.parametrize("wrong", [(6553.5, 65.535, 255), (3276.7, 8.191, 6553.5), (65535, 1900, 215), (9e3, 7, 2e3)])
def test_a_possible_reading_wins_over_an_impossible_one(wrong):
    rows = [Samples(np.zeros(1), *(np.array([[value]], float) for value in row)) for row in ((-5, 1.9, 25), wrong)]
    for merged in (merge(rows, 5.55), merge(rows[::-1], 5.55)):
        assert (merged.current_a, merged.voltage_v, merged.temperature_c) == (-5, 1.9, 25)


@pytest.mark.parametrize("key", ["temp_c", "temperature", "Temperature_C", "temperatures_c", "temps"])
def test_the_sender_is_told_of_a_misspelt_key(backend, key):
    path = f"/v1/packs/{backend.enrol()['id']}/telemetry"
    answer = backend.http.post(path, json=CELLS | {key: [25]}).json()
    assert answer["samples"] == 1 and "did you mean temperature_c?" in answer["reason"]
    assert backend.http.post(path, json=CELLS | {"speed": [1], "timezone": "UTC"}).json()["reason"] is None
