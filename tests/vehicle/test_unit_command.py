import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.frames import MAX_FRAME_BYTES
from cellfleet.vehicle import Capture, Samples
from cellfleet.vehicle.json_lines import arriving_lines, parse_line
from tests.servers import wait_for
from tests.vehicle.rig import START_S, TOPIC, StandIn


def line(second):
    return json.dumps({"time": START_S + second, "current_a": -4, "voltage_v": [3.9, None], "temperature_c": 21})


def flags(server, tmp_path):
    return ["unit", "--spool", str(tmp_path / "spool"), "--mqtt-url", server.url, "--topic", TOPIC]


def test_bad_lines_are_named_and_the_rest_is_delivered(cellfleet, mosquitto, tmp_path):
    frame = {"time": [START_S + 1, START_S + 2], "current_a": [1, 2], "voltage_v": [[3.8, 3.8], [3.7, 3.7]]}
    capture = {"capture": {"time": START_S + 2.5, "rate_hz": 1000, "current_a": [0, -9], "voltage_v": [4, 3]}}
    lines = [line(0), "", "oops", json.dumps(frame), '{"time": 5}', json.dumps(capture), line(3)]
    with StandIn(mosquitto.broker) as backend:
        done = cellfleet(*flags(mosquitto, tmp_path), input="\r\n".join(lines), check=False)
    assert done.returncode == 1
    assert "line 3 skipped: not valid JSON" in done.stderr and "line 5 skipped: current_a" in done.stderr
    assert [type(frame) for frame in backend.frames()] == [Samples, Capture, Samples]
    np.testing.assert_array_equal(backend.samples().time_s, START_S + np.arange(4))


def test_what_it_has_read_survives_kill_9(cellfleet, stopped_mosquitto, tmp_path):
    arguments = [*flags(stopped_mosquitto, tmp_path), "--frame-s", "600"]
    command = [sys.executable, "-m", "cellfleet", *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as unit:
        # Once it names the second bad line, it has finished with all that came with the first.
        for text in ("\n".join([*map(line, range(700)), "oops\n"]), "oops\n"):
            unit.stdin.write(text)
            unit.stdin.flush()
            wait_for(lambda: "skipped" in unit.stderr.readline())
        unit.kill()
    offline = cellfleet(*arguments, "--patience-s", "0", input=line(700), check=False)
    assert offline.returncode == os.EX_TEMPFAIL and "still in the spool" in offline.stderr
    stopped_mosquitto.start()
    with StandIn(stopped_mosquitto.broker) as backend:
        cellfleet(*arguments, input="")
    np.testing.assert_array_equal(backend.samples().time_s, START_S + np.arange(701))


def test_an_endless_line_is_refused_in_bounded_memory():
    stream = io.BytesIO(b"x" * (3 * MAX_FRAME_BYTES) + b"\n" + line(0).encode())
    endless, good = (text for lines in arriving_lines(stream) for text in lines)
    assert len(endless) < 1.1 * MAX_FRAME_BYTES and len(parse_line(good)) == 1
    with pytest.raises(InputError, match="at most"):
        parse_line(endless)


JSON = st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=3), st.lists, max_leaves=6)
KEYS = st.sampled_from(["time", "current_a", "voltage_v", "temperature_c", "capture"])


@given(st.binary() | st.dictionaries(KEYS, JSON).map(lambda document: json.dumps(document).encode()))
def test_any_line_gives_data_or_a_clear_error(text):
    try:
        assert isinstance(parse_line(text), Samples | Capture)
    except InputError as error:
        assert str(error)
