"""Reading devices' messages, and gathering them into samples."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.assembly import Interpreter
from cellfleet.ingest.formats.devices.mapping import Mapping
from cellfleet.ingest.formats.devices.messages import Reader
from cellfleet.ingest.formats.devices.presets import SOURCES, reader_of
from cellfleet.ingest.formats.frames import decode_frame, encode_frame

NAN = np.nan
CURRENT, CELLS = "metric/v/b/current", "metric/v/b/c/voltage"


def assembled(source, *messages, late=()):
    interpreter = Interpreter(reader_of(source), 1)
    for time_s, topic, payload in messages:
        interpreter.take(topic, str(payload).encode(), time_s, time_s in late)
    ((_, samples),) = interpreter.samples()
    return np.column_stack([samples.time_s, samples.current_a, samples.voltage_v])


def found(payload, topic="t", **signal):
    mapping = Mapping(signals=[{"quantity": "voltage_v"} | signal])
    explained = Reader(mapping).explain(topic, payload.encode())
    return explained.problem or [(each.first, each.values) for each in explained.found]


@pytest.mark.parametrize("source", SOURCES)
def test_each_sources_example_is_read(source):
    topic, payload = SOURCES[source].example
    assert reader_of(source).explain(topic, payload.encode()).found


def test_messages_of_many_shapes_are_read():
    assert found('"3.9"') == found(" 3.9\n") == found('{"value": 3.9}') == [(1, [3.9])]
    assert found("3.9, nan,,3.8") == found('[3.9, null, true, "3.8"]') == [(1, [3.9, None, None, 3.8])]
    assert found('{"a.b": {"c": 3900}}', path="a.b.c", scale=0.001) == [(1, [3.9])]
    assert found('{"cells": [{"v": 3.1}, {"v": 3.2}]}', path="cells.{n}.v") == [(1, [3.1]), (2, [3.2])]
    assert found("[7, 3.2]", path="2") == [(1, [3.2])]
    assert found('{"c0": 3.1, "c11": 3.2, "cmax": 9}', path="*{n}", first=0, number=5) == [(5, [3.1]), (16, [3.2])]
    assert found("3,9", quantity="current_a") == found("1e99", quantity="current_a") == [(None, [None])]
    assert "valid JSON" in found('{"cut": 3') and "path" in found("{}", path="v")
    assert "1,000 cells" in found("3," * 1000) and "5,000 keys" in found(json.dumps(dict.fromkeys(range(6000))))


@pytest.mark.parametrize(
    "signal",
    [{"topic": "{cell}"}, {"topic": "*a*a*"}, {"topic": "{n}", "path": "{n}"}, {"path": "{battery}"}, {"scale": 0}],
)
def test_a_mapping_that_cannot_work_is_refused(signal):
    with pytest.raises(ValidationError):
        Mapping(signals=[{"quantity": "voltage_v"} | signal])


def test_a_current_is_held_and_polled_cells_are_not():
    rows = assembled("ovms", (0, CELLS, "3.9,3.8"), (0.1, CURRENT, 20), (5, CURRENT, 30), (10, CELLS, "3.7,3.6"))
    np.testing.assert_equal(rows, [[0, -20, 3.9, 3.8], [5, -30, NAN, NAN], [10, -30, 3.7, 3.6]])


def test_old_cells_that_are_sent_again_are_no_reading():
    start = (0, CELLS, "3.9"), (0, CURRENT, 20), (5, CURRENT, 30)
    rows = assembled("ovms", *start, (10, CELLS, "3.9"), (10, CURRENT, 90), (1210, CELLS, "3.9"), (1210, CURRENT, 90))
    np.testing.assert_equal(rows, [[0, -20, 3.9], [5, -30, NAN], [10, -90, NAN]])


def test_silence_means_unchanged_only_for_so_long_and_not_after_a_null():
    cell, other = "cell_voltages/1", "cell_voltages/2"
    rows = assembled("batmon", (0, cell, 3.3), (0, "soc/current", 1), (9, other, 3.2), (20, other, 3.1))
    np.testing.assert_equal(rows, [[0, 1, 3.3, NAN], [9, 1, 3.3, 3.2], [20, NAN, NAN, 3.1]])
    current, cell = "N/x/battery/1/Dc/0/Current", "N/x/battery/1/Voltages/Cell1"
    rows = assembled("victron", (0, current, '{"value": 2}'), (1, current, ""), (2, cell, '{"value": 3.3}'))
    np.testing.assert_equal(rows, [[0, 2, NAN], [2, NAN, 3.3]])


def test_bursts_that_were_held_up_give_one_sample_and_late_ones_none():
    rows = assembled("ovms", (0, CURRENT, 1), (0.001, CURRENT, 2), (0.002, CURRENT, 3), (0.2, CURRENT, 4))
    np.testing.assert_equal(rows, [[0, -3], [0.2, -4]])
    np.testing.assert_equal(assembled("ovms", (0, CURRENT, 7), (5, CELLS, 3.9), late=[0]), [[5, -7, 3.9]])


def test_a_device_names_only_so_many_batteries():
    with pytest.raises(InputError, match="at most 1 batteries"):
        assembled("tesla", (0, "A/v/PackCurrent", 1), (0, "B/v/PackCurrent", 1))


_KEYS = st.sampled_from(["value", "HV_A", "HV_C_V_007", "HV_C_V_0", "cell_voltages", "battery_current", "\0"])
_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(_KEYS, inner, max_size=4),
)


@given(
    st.sampled_from(list(SOURCES)),
    st.lists(_JSON.map(lambda each: json.dumps(each).encode()) | st.binary(), max_size=4),
)
def test_any_messages_give_storable_frames_or_a_clear_refusal(source, payloads):
    topic, interpreter = SOURCES[source].example[0], Interpreter(reader_of(source), 1)
    for second, payload in enumerate(payloads):
        assert "\\u0000" not in reader_of(source).explain(topic, payload).model_dump_json().replace("\\\\", "")
        with contextlib.suppress(InputError):
            interpreter.take(topic, payload, 1.75e9 + second)
    for _, samples in interpreter.samples():
        np.testing.assert_allclose(decode_frame(encode_frame(samples)).voltage_v, samples.voltage_v, atol=1e-5)
