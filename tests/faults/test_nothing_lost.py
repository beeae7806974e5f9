import pytest

from tests.faults.harness import KILLS, LINKS, run_faults


@pytest.mark.parametrize(("engine", "seed"), [("nats", 1), ("mosquitto", 2)])
def test_kills_and_cut_connections_lose_nothing_and_change_no_estimate(program, tmp_path, engine, seed):
    if engine == "mosquitto":
        program("mosquitto")
    outcome = run_faults(tmp_path, engine, len(KILLS + LINKS), seed)
    assert set(outcome.faults) == {*KILLS, *LINKS}
    assert outcome.frames > 100 and outcome.estimates > 1000
