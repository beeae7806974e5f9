import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cellfleet.app.services.simulated_logs import log_table
from cellfleet.app.services.simulation import Scenario
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import read_log
from cellfleet.vehicle.demo_fleet import DEMO_DAYS, DEMO_PACKS
from cellfleet.vehicle.fleet import Life, ticks
from cellfleet.vehicle.json_lines import parse_line
from cellfleet.vehicle.plant import join
from tests.servers import DAY_S, clean_environment, wait_for


def test_it_writes_logs_and_their_truth_with_no_server(cellfleet, tmp_path):
    cellfleet("simulate", "--vehicles", 2, "--cells", 4, "--days", 2, "--fault", "weak-cell:3:1", "--out-dir", tmp_path)
    log, truth = read_log(tmp_path / "sim-001.csv"), pl.read_csv(tmp_path / "truth/sim-001.csv")
    soh_c = truth["soh_c"].to_numpy().reshape(len(log), 4)
    np.testing.assert_array_equal(truth["time_s"][::4], log.time_s)
    assert soh_c[0].min() > 0.96 and list(soh_c[-1] < 0.86) == [False, False, True, False]
    assert pl.read_csv(tmp_path / "truth/sim-002.csv")["soh_c"].min() > 0.96


def test_a_start_stop_cars_cranks_arrive_beside_its_samples(server, cellfleet, tmp_path):
    flags = ["--chemistry", "lead-acid", "--fleet", "cranks", "--days", 2, "--out-dir", tmp_path, "--publish"]
    cellfleet("simulate", *flags, env=server.env)
    cranks = [parse_line(line) for line in (tmp_path / "cranks-001.captures.jsonl").read_bytes().splitlines()]
    pack = server.settle({"id": "cranks-001"})
    assert pack["start_stop"] and pack["samples_stored"] == len(read_log(tmp_path / "cranks-001.csv"))
    assert len(server.get("/v1/packs/cranks-001/cranks")["items"]) == len(cranks) >= 3


def test_a_second_start_goes_on_without_repeating_or_contradicting(server, cellfleet, tmp_path):
    flags = ["simulate", "--fleet", "twice", "--cells", "2", "--days", "1.5"]
    state = ["--state-dir", str(tmp_path / "state")]
    command = [sys.executable, "-m", "cellfleet", *flags, *state, "--live", "--speed", "10000"]
    with subprocess.Popen(command, env=clean_environment() | server.env) as first:
        wait_for(lambda: server.http.get("/v1/packs/twice-001").json().get("samples_stored"))
        first.send_signal(signal.SIGTERM)
        assert first.wait(20) == 0
    part = server.settle({"id": "twice-001"})["samples_stored"]

    cellfleet(*flags, *state, "--out-dir", tmp_path, "--publish", env=server.env)
    whole = read_log(tmp_path / "twice-001.csv")
    assert part < server.settle({"id": "twice-001"})["samples_stored"] == len(whole)
    stored = server.get("/v1/packs/twice-001/telemetry", limit=1000)["items"]
    np.testing.assert_array_equal([item["voltage_v"] for item in stored], whole.voltage_v[:1000])

    assert "would be contradicted" in cellfleet(*flags, env=server.env, check=False).stderr
    assert "other flags" in cellfleet(*flags, *state, "--seed", 1, env=server.env, check=False).stderr


@pytest.mark.parametrize("pack", [DEMO_PACKS[-1], DEMO_PACKS[-4]], ids=lambda pack: pack.id)
def test_a_life_is_the_same_however_it_is_handed_out(pack):
    whole, life = Life(pack, DAY_S).until(DAY_S + 300_000), Life(pack, DAY_S)
    parts = [life.until(DAY_S + after_s) for after_s in np.linspace(0, 300_000, 700)]
    assert sum(len(part.samples) for part in parts) == len(whole.samples)
    np.testing.assert_array_equal(join(parts).samples.voltage_v, whole.samples.voltage_v)
    assert [each.time_s for each in join(parts).captures] == [each.time_s for each in whole.captures]


def test_the_clock_catches_up_and_never_passes_the_present():
    now_s = time.time()
    clock_s = [(tick_s, time.time()) for tick_s in ticks(now_s - 100 * 86_400, now_s + 0.5)]
    assert all(tick_s <= real_s for tick_s, real_s in clock_s)
    assert len(clock_s) < 20 and clock_s[-1][0] == now_s + 0.5


def test_some_of_the_demos_vehicles_are_on_the_road_when_its_history_ends():
    def is_driving(pack):
        life, end_s = Life(pack, DAY_S), DAY_S + DEMO_DAYS * 86_400
        life.until(end_s)
        return np.any(life.until(end_s + 300).samples.current_a < -5)

    assert sum(is_driving(pack) for pack in DEMO_PACKS if 1 < pack.spec.cells < 96) >= 2


def test_a_demo_pack_goes_low_on_its_day_and_one_reports_only_totals():
    by_id = {pack.id: pack for pack in DEMO_PACKS}
    early = replace(by_id["scooter-01"], low_day=1)
    soc = Life(early, DAY_S).until(DAY_S + 3 * 86_400).truth.values["soc"].mean(axis=1)
    assert 0.03 < soc.min() < 0.15
    assert soc[soc.argmin() :].max() > 0.95
    totals = Life(by_id["van-01"], DAY_S).until(DAY_S + 2 * 86_400).samples
    assert log_table(totals).columns[-3:] == ["cell_max_v", "cell_min_v", "pack_voltage_v"]
    assert totals.cells == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"fault": ["rust"]}, "one of weak-cell"),
        ({"fault": ["weak-cell:97:5"]}, "no cell 97"),
        ({"fault": ["runaway"], "chemistry": "lead-acid"}, "cannot have"),
        ({"cells": 6, "chemistry": "lead-acid"}, "for lithium-ion"),
        ({"demo": True, "cells": 4}, "its own vehicles"),
    ],
)
def test_flags_that_make_no_sense_are_refused_before_anything_runs(flags, message):
    with pytest.raises(InputError, match=message):
        Scenario.from_flags(flags).packs()
