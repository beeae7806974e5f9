from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.core.samples import merge
from tests.estimators.lead_acid.scripts import crank, steady, tracker
from tests.servers import DAY_S


@pytest.fixture(scope="module")
def sent():
    """Parked, a captured crank, a test pulse, and a crank that only the samples show."""
    second = crank(DAY_S + 1000, rate_hz=10)
    fast = steady(second.time_s, 1.15, second.current_a, second.voltage_v, step_s=0.1)
    first = crank(DAY_S + 300)
    return merge([steady(DAY_S, 1000, 0, 12.6), fast]).rounded(), [
        first,
        replace(first, time_s=DAY_S + 600, purpose="pulse"),
    ]


@pytest.fixture(scope="module")
def path(server, sent):
    pack = server.enrol(cells=1, model="lead-acid", capacity_ah=60)
    server.publish(pack, sent[0], *sent[1])
    server.settle(pack)
    return f"/v1/packs/{pack['id']}"


def test_the_state_over_rest_is_that_of_the_estimator(server, path, sent):
    following = tracker()
    state = following.start()
    following.advance(state, *sent)
    expected, shown = following.believe(state), server.get(f"{path}/lead-acid")
    for name in ("soc", "soc_sd", "soh_r", "soh_dcr", "resistance_ohm"):
        assert shown[name] == pytest.approx(expected[name][0], rel=1e-3)
    assert shown["cold_start"]["lowest_v"] == pytest.approx(expected["cold_crank_voltage_v"][0], rel=1e-3)
    assert (shown["soh_c"], shown["voltage_v"], shown["start"]["answer"]) == (None, 12.6, "yes")
    assert "not yet moved" in shown["soh_c_unknown"]


def test_will_it_start_follows_the_temperature_and_the_need(server, path):
    now, cold = server.get(f"{path}/will-it-start"), server.get(f"{path}/will-it-start", temperature_c=-30)
    assert now["lowest_v"] == pytest.approx(9.0, abs=0.1)
    assert cold["probability"] < now["probability"]
    assert server.get(f"{path}/will-it-start", needed_v=10)["answer"] == "no"
    assert server.http.get(f"{path}/will-it-start?temperature_c=nan").status_code == 422


def test_cranks_come_from_captures_and_from_samples(server, path):
    cranks = server.get(f"{path}/cranks")["items"]
    assert [item["source"] for item in cranks] == ["telemetry", "capture"]
    assert [item["dcr_ohm"] for item in cranks] == pytest.approx([0.008, 0.008])


def test_captures_are_listed_and_give_back_their_waveforms(server, path, sent):
    heads = server.get(f"{path}/captures")["items"]
    assert [head["purpose"] for head in heads] == ["pulse", "crank"]
    waveform = server.get(f"{path}/captures/{heads[1]['time_ms']}")
    np.testing.assert_allclose(waveform["voltage_v"], sent[1][0].voltage_v)
    assert server.http.get(f"{path}/captures/{heads[1]['time_ms'] + 1}").status_code == 404


def test_the_dcr_table_adds_up(server, path):
    table = server.get(f"{path}/dcr-table")
    assert (table["current_a"], table["calibration_points"], len(table["items"])) == (180, 0, 120)
    entry = table["items"][67]
    assert entry["dcr_ohm"] == pytest.approx(entry["ohmic_ohm"] + entry["transfer_ohm"] + entry["diffusion_ohm"])


@pytest.mark.parametrize("route", ["cranks", "captures"])
def test_pages_lose_nothing_when_batteries_crank_together(server, route):
    pack = server.enrol(cells=3, model="lead-acid", capacity_ah=60)
    server.send(pack, *(crank(DAY_S + 10 * n, rate_hz=50, cell=cell) for n in range(2) for cell in (1, 2, 3)))
    server.settle(pack)
    seen, cursor = [], ""
    while cursor is not None:
        page = server.get(f"/v1/packs/{pack['id']}/{route}", limit=2, cursor=cursor)
        seen, cursor = seen + [(item["time"], item["cell"]) for item in page["items"]], page["next"]
    assert len(seen) == len(set(seen)) == 6


def test_a_new_battery_is_unknown_and_a_lithium_pack_is_refused(server):
    new, lithium = server.enrol(cells=1, model="lead-acid"), server.enrol()
    assert server.get(f"/v1/packs/{new['id']}/lead-acid") is None
    assert server.get(f"/v1/packs/{new['id']}/will-it-start")["answer"] == "unknown"
    assert server.http.get(f"/v1/packs/{new['id']}/lead-acid?cell=2").status_code == 404
    assert "not a lead-acid" in server.http.get(f"/v1/packs/{lithium['id']}/lead-acid").json()["detail"]
