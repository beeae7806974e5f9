"""Lists reach Postgres unchanged, by whichever way they are written."""

from hypothesis import example, given
from hypothesis import strategies as st

from cellfleet.store.database import array, fetch

_TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8)
_KINDS = {
    "text": _TEXT,
    "bigint": st.integers(-(2**63), 2**63 - 1),
    "float8": st.floats(allow_nan=False),
    "boolean": st.booleans(),
    "uuid": st.uuids(),
    "bytea": st.binary(max_size=8),
}
_LISTS = st.one_of(
    st.tuples(st.just(kind), st.lists(values, max_size=5) | st.lists(st.none() | values, max_size=5))
    for kind, values in _KINDS.items()
)


@given(_LISTS)
@example(("text", ["NULL", "null", None, "", " a ", "a,b", "{c}", "'); DROP TABLE packs; --"]))
@example(("text", ['"', "\\", "a\nb"]))
@example(("float8", [float("inf"), -float("inf"), 1e-320, 3]))
def test_a_list_comes_back_as_it_was_sent(postgres, case):
    kind, values = case
    with postgres.connect() as connection:
        assert fetch(connection, f"SELECT CAST(:values AS {kind}[])", values=array(values))[0][0] == values
