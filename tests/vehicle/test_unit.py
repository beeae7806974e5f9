import sqlite3
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.app.embedded.files import free_port
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates, join_estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.formats.frames import decode_frame, encode_frame
from cellfleet.vehicle import Broker, Capture, Samples, Unit
from cellfleet.vehicle.batching import in_time_order
from cellfleet.vehicle.plant import LithiumPack, PackDesign, join
from cellfleet.vehicle.uplink import WINDOW_FRAMES
from tests.servers import wait_for
from tests.vehicle.rig import START_S, TOPIC, Mosquitto, StandIn, noise


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "unit.spool"


def assert_same(actual, expected):
    for name in ("time_s", "current_a", "voltage_v", "temperature_c"):
        np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), rtol=0, atol=1e-9)


def crank(time_s):
    return Capture(time_s, 1000.0, np.array([0.0, -400.0]), np.array([12.6, 9.0]))


def test_single_samples_are_gathered_into_binary_frames(mosquitto, spool):
    with StandIn(mosquitto.broker) as backend, Unit(spool, mosquitto.broker, TOPIC, frame_s=60) as unit:
        for second in range(130):
            unit.add_sample(START_S + second, -41.5, [3.912, None, 3.908], 24.5)
        assert unit.flush(30)
        assert (unit.status().stored, unit.status().waiting) == (3, 0)
    assert all(payload.startswith(b"CELF") for payload in backend.heard)
    np.testing.assert_array_equal(backend.samples().time_s, START_S + np.arange(130))
    np.testing.assert_array_equal(backend.samples().voltage_v[-1], [3.912, np.nan, 3.908])


def test_the_last_samples_before_sleep_are_sent_without_waiting_for_more(mosquitto, spool):
    with StandIn(mosquitto.broker) as backend, Unit(spool, mosquitto.broker, TOPIC, frame_s=0.2) as unit:
        unit.add_sample(START_S, 0, [3.9])
        wait_for(lambda: backend.stored)


def test_the_brokers_acknowledgement_frees_nothing_and_the_window_is_sent_again(mosquitto, spool):
    samples = noise(WINDOW_FRAMES + 20)
    with (
        StandIn(mosquitto.broker, lambda _: None) as backend,
        Unit(spool, mosquitto.broker, TOPIC, frame_s=0, receipt_timeout_s=0.5) as unit,
    ):
        for row in range(len(samples)):
            unit.add(samples[row : row + 1])
        wait_for(lambda: len(set(backend.heard)) == WINDOW_FRAMES < len(backend.heard))
        assert not unit.flush(0.1)
        assert len(set(backend.heard)) == WINDOW_FRAMES and unit.status().waiting == len(samples)
        assert "no receipt" in unit.status().problem
        backend.answer = lambda _: "stored"
        assert unit.flush(30) and unit.status().problem is None
    assert_same(backend.samples(), samples)


def test_one_lost_receipt_is_made_good_while_later_frames_flow(mosquitto, spool):
    answers = iter([None])
    with (
        StandIn(mosquitto.broker, lambda _: next(answers, "stored")) as backend,
        Unit(spool, mosquitto.broker, TOPIC, frame_s=0, receipt_timeout_s=0.5) as unit,
    ):
        seconds = iter(range(10_000))

        def first_has_arrived():
            unit.add(noise(1, first=next(seconds)))
            return backend.stored and backend.samples().time_s[0] == START_S

        wait_for(first_has_arrived)


def test_a_throttled_frame_is_sent_again_and_one_set_aside_is_reported(mosquitto, spool, caplog):
    answers = iter(["throttled", "set_aside"])
    with (
        StandIn(mosquitto.broker, lambda _: next(answers, "stored")) as backend,
        Unit(spool, mosquitto.broker, TOPIC, frame_s=0, receipt_timeout_s=600) as unit,
    ):
        backend.client.publish(TOPIC.replace("telemetry", "receipts"), b"junk", retain=True).wait_for_publish()
        unit.add(noise(2))
        unit.add(noise(2, first=2))
        assert unit.flush(30)
        assert (unit.status().stored, unit.status().set_aside) == (1, 1)
    assert_same(backend.samples(), noise(2))
    assert "set a frame aside: the test says so" in caplog.text


def test_days_offline_and_a_restart_lose_nothing_and_keep_the_order(stopped_mosquitto, spool):
    broker, days = stopped_mosquitto.broker, [noise(86_400, first=day * 86_400) for day in range(3)]
    last = noise(2, first=3 * 86_400)
    with Unit(spool, broker, TOPIC, frame_s=3600) as unit:
        for part in (*days, last):
            unit.add(part)
        wait_for(lambda: "refused" in (unit.status().problem or ""))
    stopped_mosquitto.start()
    with StandIn(broker) as backend, Unit(spool, broker, TOPIC) as unit:
        assert unit.newest_time_s == last.time_s[-1]
        assert unit.flush(30)
    assert np.all(np.diff([frame.time_s[0] for frame in backend.frames()]) > 0)
    assert_same(backend.samples(), merge([*days, last]))


def test_it_reconnects_when_the_broker_comes_back(mosquitto, spool):
    with Unit(spool, mosquitto.broker, TOPIC, frame_s=0, receipt_timeout_s=0.5) as unit:
        with StandIn(mosquitto.broker):
            unit.add(noise(5))
            assert unit.flush(30)
        mosquitto.stop()
        unit.add(noise(5, first=5))
        mosquitto.start()
        with StandIn(mosquitto.broker) as backend:
            assert unit.flush(30)
    assert_same(backend.samples(), noise(5, first=5))


def test_retries_slow_down_while_the_broker_is_away(stopped_mosquitto, spool, monkeypatch):
    tried_s = []

    def refuse(*_, **__):
        tried_s.append(time.monotonic())
        raise ConnectionRefusedError

    monkeypatch.setattr("socket.create_connection", refuse)
    with Unit(spool, stopped_mosquitto.broker, TOPIC):
        wait_for(lambda: len(tried_s) >= 4)
    assert np.all(np.diff(tried_s[:4]) >= [0.25, 0.5, 1.0])


def large_parts():
    return [noise(1000, cells=96, first=1000 * number) for number in range(30)]


def test_a_full_spool_waits_and_says_so(stopped_mosquitto, spool, caplog):
    broker, parts = stopped_mosquitto.broker, large_parts()
    with Unit(spool, broker, TOPIC, spool_mb=6, receipt_timeout_s=0.5) as unit:
        feeder = threading.Thread(target=unit.add, args=parts)
        feeder.start()
        wait_for(lambda: "is full: taking no more samples" in caplog.text)
        assert feeder.is_alive()
        stopped_mosquitto.start()
        with StandIn(broker) as backend:
            feeder.join()
            assert unit.flush(30) and unit.status().dropped == 0
    assert_same(backend.samples(), merge(parts))


def test_a_full_spool_can_drop_its_oldest_frames_and_counts_them(stopped_mosquitto, spool, caplog):
    broker, parts = stopped_mosquitto.broker, large_parts()
    with Unit(spool, broker, TOPIC, spool_mb=6, when_full="drop-oldest") as unit:
        for part in parts:
            unit.add(part)
            assert sum(file.stat().st_size for file in spool.parent.glob("unit.spool*")) < 6e6
    assert "is full: dropping its oldest frames" in caplog.text
    stopped_mosquitto.start()
    with StandIn(broker) as backend, Unit(spool, broker, TOPIC) as unit:
        assert unit.flush(30)
        dropped = unit.status().dropped
    assert 0 < dropped < len(parts)
    assert_same(backend.samples(), merge(parts[dropped:]))


def test_tls_needs_the_brokers_authority(program, tmp_path, spool):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    settings = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem\n"
    server, secure = Mosquitto(program("mosquitto"), tmp_path, settings), Broker("127.0.0.1", port, tls=True)
    server.start()
    try:
        with StandIn(server.broker) as backend:
            with Unit(spool, secure, TOPIC, frame_s=0) as unit:
                unit.add(noise(1000, cells=96))
                wait_for(lambda: "certificate verify failed" in (unit.status().problem or ""))
            assert not backend.heard
            with Unit(spool, replace(secure, ca_file=tmp_path / "ca.pem"), TOPIC) as unit:
                assert unit.flush(30) and unit.status().stored == 1
    finally:
        server.stop()


def test_a_spool_that_is_not_this_units_is_refused_and_left_alone(stopped_mosquitto, spool, tmp_path):
    broker = stopped_mosquitto.broker
    with Unit(spool, broker, TOPIC), pytest.raises(OSError, match="another unit is using it"):
        Unit(spool, broker, TOPIC)
    with pytest.raises(InputError, match="spool of pack pack, not of other"):
        Unit(spool, broker, TOPIC.replace("/pack/", "/other/"))
    with closing(sqlite3.connect(spool)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="needs a newer cellfleet"):
        Unit(spool, broker, TOPIC)
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE songs (name)")
    (tmp_path / "notes.txt").write_text("not a database at all")
    for name, message in (("other.db", "some other program"), ("notes.txt", "not a database")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises((InputError, OSError), match=message):
            Unit(tmp_path / name, broker, TOPIC)
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ((np.nan, 0, [3.9]), "Unix seconds"),
        ((START_S * 1000, 0, [3.9]), "not milliseconds"),
        ((START_S, [1, 2], [3.9, 3.9, 3.9]), "one for each of 3 cells"),
        ((START_S, 0, []), "1 to 1000 cells"),
    ],
)
def test_a_bad_sample_is_refused_and_spoils_no_other(mosquitto, spool, sample, message):
    with StandIn(mosquitto.broker) as backend, Unit(spool, mosquitto.broker, TOPIC) as unit:
        unit.add(noise(2))
        with pytest.raises(InputError, match=message):
            unit.add_sample(*sample)
        assert unit.flush(30)
    assert_same(backend.samples(), noise(2))


@given(
    st.lists(st.tuples(st.integers(0, 300), st.integers(1, 60)), min_size=1, max_size=5),
    st.lists(st.integers(-5, 400), max_size=5),
    st.sampled_from([1, 10_000]),
)
def test_pieces_hold_everything_once_and_in_time_order(spans, crank_times, values_per_cell):
    tables = [noise(rows, first=first) for first, rows in spans]
    pieces = list(in_time_order([*tables, *(crank(START_S + each) for each in crank_times)], values_per_cell))
    assert np.all(np.diff(np.concatenate([np.atleast_1d(piece.time_s) for piece in pieces])) >= 0)
    assert sum(isinstance(piece, Capture) for piece in pieces) == len(crank_times)
    samples = [piece for piece in pieces if isinstance(piece, Samples)]
    assert sum(map(len, samples)) == len(merge(tables))
    assert_same(merge(samples), merge(tables))


def test_samples_from_before_the_clock_was_set_travel_in_their_own_frame():
    unset = replace(noise(3), time_s=np.arange(3.0))
    assert [len(piece) for piece in in_time_order([unset, noise(5)], 1)] == [3, 5]


@pytest.fixture(scope="module")
def trip():
    pack = LithiumPack(PackDesign(cells=4), start_s=START_S)
    return join([pack.park(600), pack.drive(1800), pack.park(1800, awake_s=1800)]).samples


def tracker(capacity_ah=60):
    return Tracker(builtin_model("nmc"), PackSpec(cells=4, capacity_ah=capacity_ah))


def test_on_board_uploads_only_the_trackers_estimates_across_restarts(mosquitto, spool, trip):
    with StandIn(mosquitto.broker) as backend:
        for rows in (slice(0, 101), slice(101, 102), slice(102, 250), slice(240, None)):
            with Unit(spool, mosquitto.broker, TOPIC, on_board=tracker()) as unit:
                unit.add(trip[rows])
                assert rows.stop or unit.flush(30)
    assert all(isinstance(frame, Estimates) for frame in backend.frames())
    uploaded = join_estimates(backend.frames())
    expected = decode_frame(encode_frame(tracker().advance(tracker().start(), trip)))
    np.testing.assert_array_equal(uploaded.time_s, expected.time_s)
    for name in CORE_FIELDS:
        np.testing.assert_array_equal(uploaded.values[name], expected.values[name], name)
    assert uploaded.events == expected.events


def test_on_board_is_not_stuck_by_a_wrong_clock_and_notices_new_settings(mosquitto, spool, trip, caplog):
    with StandIn(mosquitto.broker) as backend:
        with Unit(spool, mosquitto.broker, TOPIC, frame_s=0, on_board=tracker()) as unit:
            unit.add_sample(time.time() + 3e8, 0, [3.9] * 4)
            unit.add(trip[:100])
            with pytest.raises(InputError, match="3 cells, but the pack has 4"):
                unit.add(noise(1))
        with Unit(spool, mosquitto.broker, TOPIC, on_board=tracker(30)) as unit:
            unit.add(trip[100:])
            assert unit.flush(30)
    uploaded = join_estimates(backend.frames())
    assert uploaded.time_s[0] == trip.time_s[0] and uploaded.time_s[-1] <= trip.time_s[-1]
    assert "skipped 1 samples" in caplog.text and "estimation starts afresh" in caplog.text


def test_a_misspelt_choice_for_a_full_spool_is_refused(mosquitto, spool):
    with pytest.raises(InputError, match="'wait' or 'drop-oldest'"):
        Unit(spool, mosquitto.broker, TOPIC, when_full="drop_oldest")
