"""The runs that a worker keeps between turns."""

from types import SimpleNamespace

import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.checkpoint import save_state
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.estimating import runs
from cellfleet.ingest.estimating.templates import Template


def test_a_fleet_that_is_a_little_too_large_still_finds_most_of_its_runs(monkeypatch):
    monkeypatch.setattr(runs, "_CELLS_IN_MEMORY", 1000)
    memory, tracker = runs.Memory(), SimpleNamespace(spec=SimpleNamespace(cells=80))

    def found_in_a_round(names):
        found = 0
        for name in names:
            found += memory.take(name)[1] is not None
            memory.keep("mark", SimpleNamespace(pack_id=name, tracker=tracker))
        return found

    assert [found_in_a_round("abcdefghijkl") for _ in range(3)] == [0, 10, 10]
    monkeypatch.setattr(runs, "_IDLE_S", -1)
    assert [found_in_a_round("xyz") for _ in range(2)] == [0, 3]


@pytest.mark.parametrize("chemistry", ["nmc", "lead-acid"])
def test_packs_that_share_a_template_start_as_a_tracker_does_and_share_no_state(chemistry):
    model, spec = builtin_model(chemistry), PackSpec(cells=40, capacity_ah=50)
    template = Template(Tracker(model, spec, monitors_for(model, spec)))
    used, fresh = template.start(), template.start()
    for part in used.values():
        for values in part.values():
            values[...] = 1
    del fresh["on_board"]
    assert save_state(fresh) == save_state(template.tracker.start())
