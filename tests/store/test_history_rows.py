import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays as arrays_of

from cellfleet.store import arrays, history_rows
from cellfleet.store.history_rows import FIELDS
from tests.drives import days_of_use, estimated_offline

TABLES = arrays_of(np.float32, st.tuples(st.integers(1, 3), st.just(len(FIELDS)), st.integers(1, 20)))


def rounded(table):
    return arrays.lengthen(arrays.shorten(table, FIELDS), FIELDS)


@given(TABLES, st.data())
def test_any_values_come_back_exactly_as_rounded(table, data):
    payloads, cells = history_rows.pack(table), table.shape[2]
    cell = data.draw(st.integers(1, cells))
    np.testing.assert_array_equal(history_rows.unpack(payloads, cells), rounded(table))
    np.testing.assert_array_equal(history_rows.unpack(payloads, cells, cell), rounded(table)[..., [cell - 1]])


def test_the_largest_pack_comes_back_whatever_its_bits():
    table = np.random.default_rng(0).integers(2**32, size=(2, len(FIELDS), 1000), dtype=np.uint32).view(np.float32)
    table[1] = table[1, 0]  # every predictor equals every other
    np.testing.assert_array_equal(history_rows.unpack(history_rows.pack(table), 1000), rounded(table))


def test_a_row_takes_about_ten_bytes_a_cell_whatever_rows_are_beside_it():
    estimates = estimated_offline(days_of_use(1, cells=96, sample_s=10))
    table = np.stack([estimates[name] for name in FIELDS], axis=1)
    payloads = history_rows.pack(table)
    assert payloads == [history_rows.pack(row[None])[0] for row in table]
    assert np.mean([len(payload) for payload in payloads]) < 11 * 96
