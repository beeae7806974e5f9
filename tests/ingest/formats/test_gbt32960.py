import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import merge
from cellfleet.ingest.formats.gbt32960 import decode_report
from cellfleet.ingest.receiving import intake
from tests.servers import DAY_S, Vehicle, wait_for


def voltages(millivolts, index=1, total=None, number=1, current=10415):
    return {
        "ChargeableSubsysNo": number,
        "ChargeableVoltage": 3500,
        "ChargeableCurrent": current,
        "CellsTotal": total or len(millivolts),
        "FrameCellsIndex": index,
        "FrameCellsCount": len(millivolts),
        "CellsVoltage": millivolts,
    }


def report(*subsystems, probes=(), more=(), second=0, command=2):
    """Dated `DAY_S` and some seconds, in China's time."""
    infos = [{"Type": "ChargeableVoltage", "Number": len(subsystems), "SubSystems": subsystems}, *more]
    parts = [{"ChargeableSubsysNo": n, "ProbeNum": len(each), "ProbesTemp": each} for n, each in enumerate(probes, 1)]
    infos.append({"Type": "ChargeableTemp", "Number": len(parts), "SubSystems": parts})
    time = {"Year": 25, "Month": 6, "Day": 16, "Hour": 8, "Minute": 0, "Second": second}
    return json.dumps({"Cmd": command, "Encrypt": 1, "Vin": "V" * 17, "Data": {"Infos": infos, "Time": time}}).encode()


def test_a_report_is_scaled_with_our_sign_and_keeps_its_codes():
    sample = decode_report(report(voltages([3301, 65535, 65534, 0]), probes=[[65, 255], [38]]), 4)
    assert (sample.time_s.tolist(), sample.current_a.tolist()) == ([DAY_S], [[-41.5]])
    assert sample.voltage_v.tolist() == [[3.301, 65.535, 65.534, 0]]
    assert sample.temperature_c.tolist() == [[25, 215, -2]]


@pytest.mark.parametrize("first", [0, 1])
def test_cells_split_over_reports_merge_into_one_sample(first):
    millivolts = list(range(3000, 3450))
    parts = [report(voltages(millivolts[at : at + 200], at + first, 450)) for at in (400, 0, 200)]
    sample = merge([decode_report(part, 450) for part in [*parts, report(probes=[[65]])]])
    assert (sample.voltage_v * 1000).round().tolist() == [millivolts]
    assert (sample.current_a.tolist(), sample.temperature_c.tolist()) == ([[-41.5]], [[25]])


def test_subsystems_lie_end_to_end_with_their_own_currents():
    first, second = voltages([3001, 3002]), voltages([3003, 3004], number=2, current=9900)
    for payloads in ([report(second, first)], [report(second), report(first)]):
        sample = merge([decode_report(payload, 4) for payload in payloads])
        assert sample.voltage_v.tolist() == [[3.001, 3.002, 3.003, 3.004]]
        assert sample.current_a.tolist() == [[-41.5, -41.5, 10, 10]]


def test_the_vehicles_current_stands_in_for_an_invalid_one():
    payload = report(voltages([3700], current=0xFFFF), more=[{"Type": "Vehicle", "Current": 9000}])
    assert decode_report(payload, 1).current_a.tolist() == [[100]]


def test_a_report_of_other_things_gives_no_sample():
    assert not len(decode_report(report(more=[{"Type": "Location", "Latitude": 100}]), 4))


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (report(voltages([3700] * 3)), "3 cells, but the pack has 4"),
        (report(voltages([3700] * 4, index=2)), "beyond CellsTotal"),
        (report(voltages([3700] * 4), voltages([3700] * 4, number=2)), "twice"),
        (report(voltages([3.7] * 4)), "CellsVoltage"),
        (report(voltages([3700] * 4), second=61), "time does not exist"),
        (report(more=[{"Type": "MinVoltageOfPowerBattery"}]), "2025"),
        (report().replace(b'"Encrypt": 1', b'"Encrypt": 3'), "encrypted"),
        (b"[" * 100_000, "not a GB/T 32960 report"),
        (b" " * 500_001, "at most 500,000 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_report_is_refused_with_the_cause(payload, message):
    with pytest.raises(InputError, match=message):
        decode_report(payload, 4)


@pytest.mark.parametrize("pack_id", ["W" * 17, "van-17"])
def test_a_report_with_another_vehicles_vin_is_refused(pack_id):
    with pytest.raises(InputError, match=f"Vin is '{'V' * 17}', but it came on the topic of {pack_id}"):
        decode_report(report(voltages([3700])), 1, pack_id, lambda vin: pack_id == "van-17")


@pytest.mark.parametrize("pack_id", ["V" * 17, "v" * 17, "van-17"])
def test_a_report_is_taken_with_its_own_vin_or_one_that_says_nothing(pack_id):
    assert len(decode_report(report(voltages([3700])), 1, pack_id)) == 1


def test_a_report_of_another_enrolled_vehicle_is_set_aside(backend):
    backend.enrol(cells=1, id="V" * 17)
    names = ["V" * 17, backend.enrol(cells=1)["id"]]
    with backend.engine.begin() as connection:
        own, other = intake.take(
            connection, [intake.Message(None, name, report(voltages([3700])), "gbt32960") for name in names]
        )
    assert (own.samples, other.samples) == (1, 0) and "Vin" in other.reason


@st.composite
def altered_reports(draw):
    document = json.loads(report(voltages([3001, 3002]), voltages([3003, 3004], number=2), probes=[[65], [66, 67]]))
    odd = st.integers(0, 5) | st.integers(-1, 70_000) | st.sampled_from([None, "x", [], {}, [[]], 1e300])
    node = document
    while True:
        key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not isinstance(node[key], dict | list) or draw(st.integers(0, 9)) == 9:
            node[key] = draw(odd)
            return json.dumps(document).encode()
        node = node[key]


@settings(max_examples=400)
@given(payload=st.binary() | altered_reports())
def test_any_bytes_give_a_sample_or_a_clear_error(payload):
    try:
        sample = decode_report(payload, 4)
    except InputError as error:
        assert str(error)
    else:
        assert sample.voltage_v.shape in ((0, 4), (1, 4)) and np.isfinite(sample.time_s).all()


def test_live_and_backfilled_reports_arrive_over_mqtt(server):
    pack = server.enrol(cells=250)
    with Vehicle(server.mqtt_url, pack["mqtt"]) as gateway:
        for second, command, topic in ((20, 2, "info"), (0, 3, "reinfo"), (10, 3, "reinfo")):
            for part in (voltages([3800 + second] * 50, 201, 250), voltages([3700 + second] * 200, 1, 250)):
                payload = report(part, probes=[[65]], second=second, command=command)
                gateway.client.publish(f"gbt32960/{pack['id']}/upstream/{topic}", payload, 1).wait_for_publish(30)

    def whole_samples():
        items = server.get(f"/v1/packs/{pack['id']}/telemetry")["items"]
        return len(items) == 3 and all(None not in item["voltage_v"] for item in items) and items

    items = wait_for(whole_samples, what="the reports")
    assert [item["voltage_v"][199:201] for item in items] == [[3.7, 3.8], [3.71, 3.81], [3.72, 3.82]]
    assert (items[0]["time"], items[0]["current_a"]) == ("2025-06-16T00:00:00Z", -41.5)
    assert server.settle(pack)["samples_stored"] == 3
    assert len(server.get(f"/v1/packs/{pack['id']}/cells", limit=250)["items"]) == 250
