import contextlib
import json
import struct

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates, Event
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Samples, merge
from cellfleet.ingest.estimating.unpacking import sum_up
from cellfleet.ingest.formats.frames import MAX_FRAME_BYTES, decode_frame, encode_frame, skim

EXAMPLE = {
    "time": [1797724800.0, 1797724801.0],
    "current_a": [-41.5, -40.0],
    "voltage_v": [[3.912, 3.915, 3.908], [3.911, None, 3.907]],
    "temperature_c": [[24.5], [24.5]],
}
READING = st.floats(-70_000, 70_000) | st.just(np.nan)
ANY_TIME = st.floats(0, 4e9)


def decode(**changes):
    return decode_frame(json.dumps(EXAMPLE | changes).encode())


def assert_same(left, right):
    for name in ("time_s", "current_a", "voltage_v", "temperature_c"):
        np.testing.assert_array_equal(getattr(left, name), getattr(right, name), strict=True)


@st.composite
def samples(draw, time_s=ANY_TIME):
    rows, cells, probes = draw(st.integers(1, 6)), draw(st.integers(1, 4)), draw(st.integers(0, 3))
    widths = (draw(st.sampled_from([1, cells])), cells, probes)
    return Samples(
        draw(arrays(float, rows, elements=time_s)),
        *(draw(arrays(float, (rows, width), elements=READING)) for width in widths),
    )


def some_estimates():
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.01, 1, (2, 3)) for name in CORE_FIELDS}
    values["ocv_v"][1, 2] = np.nan
    return Estimates(np.array([1.5e9, 1.5e9 + 30]), values, [Event("rest", 1.5e9, {"ocv_v": [3.7, None]})])


def test_the_documented_frame_is_read():
    frame = decode()
    assert frame.current_a.tolist() == [[-41.5], [-40.0]]
    np.testing.assert_array_equal(frame.voltage_v[1], [3.911, np.nan, 3.907])


def test_current_may_be_per_cell_and_temperature_may_be_absent():
    frame = decode(current_a=[[1, 2, 3], -4], temperature_c=None)
    assert frame.current_a.tolist() == [[1, 2, 3], [-4, -4, -4]]
    assert frame.temperature_c.shape == (2, 0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"time": [1.0]}, "current_a has 2 samples, but time has 1"),
        ({"time": [1797724800000, 1797724801000]}, "not milliseconds"),
        ({"time": ["noon", 2]}, "time.0"),
        ({"voltage_v": [[3.9, 3.9], [3.9]]}, "sample 2 has 1 values"),
        ({"voltage_v": [[True], [3.9]]}, "voltage_v.0"),
        ({"current_a": [[1, 2], [1, 2]]}, "one for each of 3 cells"),
        ({"time": [], "current_a": [], "voltage_v": []}, "no samples"),
    ],
)
def test_a_malformed_frame_names_its_fault(changes, cause):
    with pytest.raises(InputError, match=cause):
        decode(**changes)


@given(samples())
def test_packed_samples_come_back_exactly_as_rounded(frame):
    assert_same(decode_frame(encode_frame(frame)), frame.rounded())


def test_a_reading_too_large_to_keep_does_not_spoil_its_neighbours():
    frame = decode_frame(encode_frame(decode(voltage_v=[[3.4e38, 3.7, -1e300], [3.7, 3.7, 3.7]])))
    assert frame.voltage_v[0, 0] > 1e9
    assert frame.voltage_v[:, 1].tolist() == [3.7, 3.7]


def test_a_capture_is_the_same_in_both_forms():
    waveform = {"time": 1.5e9, "rate_hz": 2000, "current_a": [0, -300.5], "voltage_v": [12.6, 9.871]}
    again = decode_frame(encode_frame(decode_frame(json.dumps({"capture": waveform}).encode())))
    assert isinstance(again, Capture)
    assert (again.time_s, again.rate_hz, again.voltage_v.tolist()) == (1.5e9, 2000, [12.6, 9.871])


def test_estimates_come_back_within_their_stated_rounding():
    sent = some_estimates()
    got = decode_frame(encode_frame(sent))
    assert got.events == sent.events
    for name, rtol in (("soc", 3.1e-5), ("ocv_v", 3.1e-5), ("soh_r", 5e-4), ("soc_sd", 4e-3)):
        np.testing.assert_allclose(got.values[name], sent.values[name], rtol=rtol)


@given(st.binary(max_size=200), st.sampled_from([b"", b"{", b"CELF", *(b"CELF\1%c\0" % k for k in (1, 2, 3))]))
def test_any_bytes_give_a_frame_or_a_clear_error(tail, head):
    with contextlib.suppress(InputError):
        assert encode_frame(decode_frame(head + tail))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frame", [decode(), some_estimates(), Capture(1.5e9, 1e3, np.ones(4), np.ones(4))])
def test_any_damage_to_a_packed_frame_gives_a_frame_or_a_clear_error(frame):
    packed = encode_frame(frame)
    plain = packed[:6] + b"\0" + zstandard.decompress(packed[7:])
    rng, refused = np.random.default_rng(1), 0
    for _ in range(1500):
        damaged = bytearray(plain)
        for place in rng.integers(4, len(plain), rng.integers(1, 4)):
            damaged[place] = rng.choice([0, 255, rng.integers(256)])
        try:
            decode_frame(encode_frame(decode_frame(bytes(damaged))))
        except InputError:
            refused += 1
    assert 0 < refused < 1500


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(10**400), 10**400) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3),
)


@given(st.dictionaries(st.sampled_from([*EXAMPLE, "capture"]), JSON))
def test_any_json_gives_a_frame_or_a_clear_error(changes):
    with contextlib.suppress(InputError):
        assert encode_frame(decode(**changes))


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"CELF\1\1\1" + zstandard.compress(bytes(30_000_000)), "unpack to at most"),
        (
            b"CELF\1\1\1" + zstandard.ZstdCompressor(write_content_size=False).compress(bytes(30_000_000)),
            "at most",
        ),
        (b"CELF\1\1\0" + struct.pack("<IIqqBB", 2**32 - 1, 0, 0, 1, 1, 0), "at most 2,000,000 values"),
        (b"[" * 100_000, "recursion limit"),
        (b" " * (MAX_FRAME_BYTES + 1), "at most 8,000,000 bytes"),
        (b"CELF\2\1\0", "version 2"),
    ],
    ids=["bomb", "bomb of unstated size", "empty rows", "deep nesting", "oversize", "later version"],
)
def test_a_frame_past_a_limit_is_refused(payload, cause):
    with pytest.raises(InputError, match=cause):
        decode_frame(payload)


@given(samples(time_s=st.sampled_from([1.0, 2.0, 3.0])), st.randoms())
def test_merging_ignores_order_and_repeats(whole, random):
    rows = [whole[row : row + 1] for row in range(len(whole))] * 2
    random.shuffle(rows)
    assert_same(merge([merge(rows[:1]), merge(rows[1:])]), merge([whole]))


@given(samples())
def test_the_workers_and_the_receivers_quicker_ways_read_what_the_plain_one_does(sent):
    payload = encode_frame(sent)
    plain, skimmed = decode_frame(payload), skim(payload)
    assert_same(decode_frame(payload, None, sum_up), plain)
    blank = (np.full_like(values, np.nan) for values in (plain.current_a, plain.voltage_v, plain.temperature_c))
    assert_same(skimmed, Samples(plain.time_s, *blank))
    with pytest.raises(InputError):
        skim(payload[:-1])
