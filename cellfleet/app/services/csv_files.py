"""CSV for spreadsheets, in which what users typed stays text."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

# Spreadsheets run a CSV field that starts with one of these, some even after white space.
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _field(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat().replace("+00:00", "Z") if isinstance(value, datetime) else value


def pieces(columns: Sequence[str], batches: Iterable[Iterable[Iterable[object]]]) -> Iterator[bytes]:
    """The heading, and then each batch of rows."""
    # The byte order mark makes Excel read "±" and "°" rightly.
    yield ",".join(columns).encode("utf-8-sig") + b"\r\n"
    for rows in batches:
        text = io.StringIO()
        # With every text quoted, a semicolon in it starts no field where that is the separator.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_field, row) for row in rows)
        yield text.getvalue().encode()
