import json

import polars as pl

from benchmarks.accuracy import circuit as bench


def write(path, samples):
    columns = {"time_s": samples.time_s, "current_a": samples.current_a[:, 0], "voltage_v": samples.voltage_v[:, 0]}
    pl.DataFrame(columns).write_csv(path)
    return path


def test_fit_gives_a_circuit_that_runs_an_unseen_pattern_and_exports(cellfleet, tmp_path):
    tests = {"a": bench.pulse_test(0.9, (0.5, 4, 9.5)), "b": bench.slow_cycle(0.4)}
    logs = [write(tmp_path / f"{name}.csv", test.log().samples) for name, test in tests.items()]
    model, pattern, result = (tmp_path / name for name in ("model.json", "pattern.csv", "result.csv"))
    cellfleet("fit", *logs, "--chemistry", "lead-acid", "--capacity-ah", 32, "--out", model)

    steps = bench.pattern(7, *bench.PATTERNS["Y"])
    pl.DataFrame([step.model_dump() for step in steps]).write_csv(pattern)
    measured = write(tmp_path / "measured.csv", bench.on_the_bench(steps))
    printed = cellfleet("circuit", "run", pattern, "--model", model, "--measured", measured, "--out", result).stdout
    errors = json.loads(printed)
    assert errors["voltage_rmse_v"] < 0.11 and errors["current_rmse_a"] < 5
    assert pl.read_csv(result).shape == (errors["rows"], 5)
    assert "entity lead_acid_battery" in cellfleet("circuit", "export", "--model", model, "--format", "vhdl-ams").stdout


def test_a_result_goes_into_a_new_folder_and_never_over_its_pattern(cellfleet, tmp_path):
    (pattern := tmp_path / "pattern.csv").write_text("duration_s,current_a\n3,-45\n")
    run = ("circuit", "run", pattern, "--soc", 0.9, "--out")
    assert "would be overwritten" in cellfleet(*run, pattern, check=False).stderr
    cellfleet(*run, tmp_path / "new/result.csv")
    assert pl.read_csv(tmp_path / "new/result.csv")["time_s"].to_list() == [0, 1, 2, 3]
