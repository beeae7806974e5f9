"""What each pack's cells went through before its oldest retained frame. Unlike a checkpoint, it cannot be remade."""

import json
from typing import Any, NamedTuple

from sqlalchemy import Connection

from cellfleet.store import arrays
from cellfleet.store.database import json_text, run

_VERSION = b"\1"
_MOST_BYTES = 10_000_000

# Where the retained frames of the pack `:id` begin.
EDGE_MS = "coalesce((SELECT until_ms FROM pack_records WHERE pack_id = :id), 0)"


class PackRecord(NamedTuple):
    until_ms: int  # it holds all before this time, and nothing later
    current_sign: int
    on_board_s: float | None  # of the newest estimate that the vehicle made itself
    usage: dict[str, Any]  # as `usage.to_record` gives it


def edge_ms(connection: Connection, pack_id: str) -> int:
    return int(run(connection, f"SELECT {EDGE_MS}", id=pack_id).scalar_one())


def get(connection: Connection, pack_id: str) -> PackRecord | None:
    row = run(connection, "SELECT until_ms, payload FROM pack_records WHERE pack_id = :id", id=pack_id).first()
    if row is None:
        return None
    body = arrays.open_versioned(row.payload, _VERSION, "a pack's record", _MOST_BYTES)
    return PackRecord(row.until_ms, **json.loads(body))


def put(connection: Connection, pack_id: str, record: PackRecord) -> None:
    query = """
        INSERT INTO pack_records VALUES (:id, :until_ms, :payload)
        ON CONFLICT (pack_id) DO UPDATE SET until_ms = excluded.until_ms, payload = excluded.payload
    """
    body = json_text({name: value for name, value in record._asdict().items() if name != "until_ms"})
    run(connection, query, id=pack_id, until_ms=record.until_ms, payload=_VERSION + arrays.compress(body.encode()))
