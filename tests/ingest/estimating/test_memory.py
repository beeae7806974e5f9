"""The runs that a worker keeps between turns."""

from types import SimpleNamespace

from cellfleet.ingest.estimating import runs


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
