"""Packs that report only their whole voltage and their extreme cells."""

import re
from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict, screen
from cellfleet.ingest.logs import read_log
from tests.estimators.faulty import drive, outcome, pack

CELLS = 24


def totals(samples):
    cells_v = samples.voltage_v
    whole = {
        "pack_voltage_v": cells_v.sum(axis=1),
        "cell_min_v": cells_v.min(axis=1),
        "cell_max_v": cells_v.max(axis=1),
    }
    return replace(samples, voltage_v=cells_v[:, :0], whole=whole)


def sound():
    return pack(drive(10), 10, cells=CELLS)


def judged(samples, cells=CELLS, **settings):
    return outcome(samples, cells=cells, totals_only=True, **settings)


def test_codes_are_no_voltages_even_where_they_would_give_a_plausible_cell():
    samples = totals(pack(np.zeros(4), 10, cells=350, soc=0.5))
    samples.whole["pack_voltage_v"][1:] = 1310.7, 0, 65535
    samples.whole["cell_min_v"][1:], samples.whole["cell_max_v"][1:] = (0, 65535, 65.535), (65535, 0, 7)
    kept = screen(samples.mean_cell(350), builtin_model("nmc"), PackSpec(cells=350, totals_only=True))
    assert kept.verdicts.voltage[:, 0].tolist() == [Verdict.VALID, *[Verdict.SENTINEL] * 3]
    for values in (kept.voltage_v[:, 0], *kept.whole.values()):
        assert np.isnan(values).tolist() == [False, True, True, True]


def test_missing_extremes_and_open_contactors_raise_nothing():
    samples = totals(sound())
    samples.whole["cell_min_v"][100:400], samples.whole["cell_max_v"][200:500] = 0, 65535
    samples.whole["pack_voltage_v"][20:30] = np.linspace(80, 5, 10)
    found = judged(samples)
    assert (found.alerts, found.findings) == (set(), {})
    assert judged(replace(samples, whole={"pack_voltage_v": totals(sound()).whole["pack_voltage_v"]})).alerts == set()


@pytest.mark.parametrize(
    ("voltages_v", "alert", "words"),
    [
        ({3: 4.45}, ("over_voltage", "critical"), "The highest cell reads 4.45 V"),
        ({3: 2.6}, ("under_voltage", "warning"), "The lowest cell reads 2.60 V"),
        ({3: 4.9, 4: 3.26}, ("sense_wire", "warning"), "The lowest and the highest cell read"),
    ],
)
def test_the_extremes_raise_the_voltage_alarms_and_name_no_cell(voltages_v, alert, words):
    samples = sound()
    for cell, voltage_v in voltages_v.items():
        samples.voltage_v[100:106, cell] = voltage_v
    found = judged(totals(samples))
    assert found.alerts == {alert}
    (episode,) = found.episodes
    assert words in episode.finding.message
    assert not re.search(r"[Cc]ells? \d", episode.finding.message)
    assert (episode.finding.cell, episode.finding.cells) == (None, [])


def test_the_spread_is_found_from_extremes_that_never_come_together():
    samples = sound()
    samples.voltage_v[:, 7] -= 0.12
    samples = totals(samples)
    samples.whole["cell_min_v"][::2] = samples.whole["cell_max_v"][1::2] = 65535
    (episode,) = judged(samples).episodes
    assert (episode.kind, episode.finding.severity) == ("imbalance", "warning")
    assert episode.finding.evidence["spread_v"] == pytest.approx(0.125, abs=0.01)


@pytest.mark.parametrize(("cells", "words"), [(CELLS + 1, "fewer"), (CELLS - 1, "more"), (CELLS // 2, "more")])
def test_a_wrong_count_of_cells_is_named(cells, words):
    assert words in judged(totals(sound()), cells).findings["wrong_cell_count"]


@pytest.mark.parametrize(
    ("name", "chemistry", "cells", "capacity_ah"),
    [("vehicle1", "nmc", 91, 150), ("vehicle8", "lfp", 156, 645), ("vehicle10", "lfp", 162, 505)],
)
def test_real_vehicles_get_no_critical_alert_and_no_finding(data_dir, name, chemistry, cells, capacity_ah):
    found = judged(read_log(data_dir / f"extremes/{name}.csv.gz"), cells, chemistry=chemistry, capacity_ah=capacity_ah)
    assert "critical" not in {severity for _, severity in found.alerts}
    assert found.findings == {}
