import json

import numpy as np
import polars as pl
import pytest

from tests.estimators.lead_acid.battery_type.waveforms import PUBLISHED, capture_of


def test_train_then_classify_and_the_starter_says_what_it_is(cellfleet, tmp_path):
    table, trained, waveform = (tmp_path / name for name in ("labelled.csv", "types.json", "pulse.csv"))
    pl.DataFrame([battery.model_dump() for battery in PUBLISHED]).write_csv(table)
    capture = capture_of(PUBLISHED[2].array(), np.random.default_rng(0))
    time_s = np.arange(len(capture.current_a)) / capture.rate_hz
    pl.DataFrame({"time_s": time_s, "current_a": capture.current_a, "voltage_v": capture.voltage_v}).write_csv(waveform)

    report = json.loads(cellfleet("battery-type", "train", table, "--out", trained).stdout.splitlines()[0])
    assert (report["case_width_mm"], report["training_errors"], report["cross_validation"]["wrong"]) == (129, 0, 0)
    classify = ("battery-type", "classify", waveform, "--case-width-mm", 129)
    own, starter = (json.loads(cellfleet(*classify, *more).stdout) for more in (("--classifiers", trained), ()))
    assert (own["type"], own["warning"]) == ("start-stop", None)
    assert own["c1_f"] == pytest.approx(2.543, rel=0.05)
    assert "only a hint" in starter["warning"]


def test_a_bad_row_is_named_by_its_line(cellfleet, tmp_path):
    table = tmp_path / "labelled.csv"
    table.write_text("model,type,case_width_mm,rohm_ohm,rct1_ohm,c1_f\nM-42,start-stop,129,6.48,0.002,2.5\n")
    done = cellfleet("battery-type", "train", table, "--out", tmp_path / "types.json", check=False)
    assert "line 2: rohm_ohm" in done.stderr
