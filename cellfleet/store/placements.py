"""Which physical cell sat where, and when."""

import hashlib
import re
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from functools import lru_cache
from typing import Literal, TypeAlias

from sqlalchemy import Connection

from cellfleet.estimators.reuse.evidence import Figures
from cellfleet.store import packs
from cellfleet.store.database import BEGINNING_MS, IN_SCOPE, Scope, json_text, lock, run
from cellfleet.store.packs import Pack

Standing: TypeAlias = Literal["accept", "reject", "hold"]


@dataclass(frozen=True, slots=True)
class Placement:
    pack_id: str
    cell: int
    cell_id: str
    from_ms: int = BEGINNING_MS
    until_ms: int | None = None
    serial: str | None = None
    decision: Standing | None = None
    allotted_to: str | None = None
    arrived_with: Figures | None = None
    left_with: Figures | None = None
    recorded_by: str | None = None
    note: str | None = None
    set_id: str | None = None  # of the saved set that it is kept for, or is wired in parallel in


_FIRST = re.compile(r"(?P<pack>[^.]+)\.(?P<cell>[1-9][0-9]{0,3})\.")
_NAMES = [field.name for field in fields(Placement)]
_SELECT = f"SELECT {', '.join(_NAMES)} FROM placements"
_IS_NEWEST = """NOT EXISTS (
    SELECT FROM placements later WHERE later.cell_id = placements.cell_id AND later.from_ms > placements.from_ms
)"""
# A cell that is wired in parallel has no position of its own in the pack that its set has become.
_IS_LOOSE = """(until_ms IS NOT NULL AND NOT EXISTS (
    SELECT FROM cell_sets WHERE cell_sets.id = set_id AND cell_sets.pack_id IS NOT NULL
))"""


def hold_all(connection: Connection) -> None:
    """One writer at a time, until the transaction ends. Take it before reading what a change depends on.

    A cell's rows lie with several packs, so no unique index could keep it in one place or one allotment.
    """
    lock(connection, "placements")


@lru_cache(maxsize=4096)
def _mark(enrolled_at: datetime) -> str:
    """Tells a pack's first cells from those of a deleted pack with the same id, which may live on elsewhere."""
    return hashlib.sha256(f"{enrolled_at.timestamp():.6f}".encode()).hexdigest()[:6]


def new_cell_id(pack_id: str, cell: int) -> str:
    return f"{pack_id}.{cell}.{secrets.token_hex(4)}"


def installed(connection: Connection, positions: Sequence[tuple[Pack, int]]) -> list[Placement]:
    """What each (pack, cell) holds now. In a retired pack, that may be a cell that has left with no successor."""
    query = f"""
        {_SELECT} JOIN unnest(CAST(:packs AS text[]), CAST(:cells AS integer[])) AS wanted (pack_id, cell)
        USING (pack_id, cell) ORDER BY from_ms
    """
    rows = run(connection, query, packs=[pack.id for pack, _ in positions], cells=[cell for _, cell in positions])
    recorded = {(row.pack_id, row.cell): Placement(*row) for row in rows}
    return [
        recorded.get((pack.id, cell)) or Placement(pack.id, cell, f"{pack.id}.{cell}.{_mark(pack.created_at)}")
        for pack, cell in positions
    ]


def _positions(pack: Pack) -> int:
    return 0 if pack.spec.totals_only else pack.spec.cells


def in_pack(connection: Connection, pack: Pack) -> list[Placement]:
    return installed(connection, [(pack, cell) for cell in range(1, _positions(pack) + 1)])


def of_cells(connection: Connection, cell_ids: Collection[str]) -> dict[str, list[Placement]]:
    """Each known cell's placements, oldest first, in whatever fleet."""
    found: dict[str, list[Placement]] = {}
    for row in run(connection, f"{_SELECT} WHERE cell_id = ANY(:ids) ORDER BY from_ms", ids=list(cell_ids)):
        found.setdefault(row.cell_id, []).append(Placement(*row))
    unrecorded = {cell_id: named for cell_id in cell_ids if cell_id not in found and (named := _FIRST.match(cell_id))}
    homes = packs.by_id(connection, {named["pack"] for named in unrecorded.values()})
    positions = [(homes.get(named["pack"]), int(named["cell"])) for named in unrecorded.values()]
    firsts = installed(connection, [(pack, cell) for pack, cell in positions if pack and cell <= _positions(pack)])
    return found | {first.cell_id: [first] for first in firsts if first.cell_id in unrecorded}


def ended_at(connection: Connection, later: Placement) -> Placement | None:
    """The placement that another took over from."""
    query = f"{_SELECT} WHERE pack_id = :id AND cell = :cell AND until_ms = :time_ms"
    row = run(connection, query, id=later.pack_id, cell=later.cell, time_ms=later.from_ms).first()
    return Placement(*row) if row else None


def arrivals(connection: Connection, pack_ids: Collection[str]) -> list[Placement]:
    """Installed cells that have been in another place before."""
    query = f"{_SELECT} WHERE pack_id = ANY(:ids) AND until_ms IS NULL AND arrived_with IS NOT NULL"
    return [Placement(*row) for row in run(connection, query, ids=list(pack_ids))]


def departed(connection: Connection, pack_ids: Collection[str]) -> list[tuple[Placement, bool]]:
    """The stays that have ended, in order of pack, time and position, each with whether its cell is on the shelf."""
    query = f"""
        SELECT {", ".join(_NAMES)}, {_IS_NEWEST} AND {_IS_LOOSE} FROM placements
        WHERE pack_id = ANY(:ids) AND until_ms IS NOT NULL ORDER BY pack_id, until_ms, cell
    """
    return [(Placement(*row[:-1]), row[-1]) for row in run(connection, query, ids=list(pack_ids))]


def packs_with_shelved(
    connection: Connection, scope: Scope, pack_ids: Collection[str] | None, fleet_id: str | None, chemistry: str | None
) -> list[str]:
    """Those that the cells on the shelf came out of. A filter that is None lets all through."""
    query = f"""
        SELECT DISTINCT pack_id FROM placements JOIN packs ON packs.id = pack_id
        WHERE {IN_SCOPE} AND {_IS_LOOSE} AND {_IS_NEWEST}
        AND (CAST(:ids AS text[]) IS NULL OR pack_id = ANY(:ids))
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (CAST(:chemistry AS text) IS NULL OR chemistry = :chemistry)
    """
    ids = None if pack_ids is None else list(pack_ids)
    return list(run(connection, query, scope=scope, ids=ids, fleet=fleet_id, chemistry=chemistry).scalars())


def vacated(connection: Connection, pack_ids: Collection[str]) -> dict[str, list[int]]:
    """By pack, the positions whose cell has left with no successor."""
    query = """
        SELECT pack_id, array_agg(cell) AS cells FROM (
            SELECT pack_id, cell FROM placements WHERE pack_id = ANY(:ids)
            GROUP BY pack_id, cell HAVING every(until_ms IS NOT NULL)
        ) AS empty GROUP BY pack_id
    """
    return {row.pack_id: row.cells for row in run(connection, query, ids=list(pack_ids))}


def of_set(connection: Connection, set_id: str) -> list[Placement]:
    return [Placement(*row) for row in run(connection, f"{_SELECT} WHERE set_id = :id", id=set_id)]


def with_serials(connection: Connection, scope: Scope, serials: Collection[str]) -> list[Placement]:
    query = f"{_SELECT} JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE} AND serial = ANY(:serials) AND {_IS_NEWEST}"
    return [Placement(*row) for row in run(connection, query, scope=scope, serials=list(serials))]


def decided(connection: Connection, standings: Collection[str]) -> dict[str, list[int]]:
    """By pack, the positions whose cell has one of these decisions standing."""
    query = """
        SELECT pack_id, array_agg(cell) AS cells FROM placements
        WHERE until_ms IS NULL AND decision = ANY(:standings) GROUP BY pack_id
    """
    return {row.pack_id: row.cells for row in run(connection, query, standings=list(standings))}


def page(
    connection: Connection,
    scope: Scope,
    after: str,
    limit: int,
    pack_id: str | None,
    serial: str | None,
    removed: bool | None,
) -> list[Placement]:
    """The newest placement of each cell that has a row, by the cell's id."""
    query = f"""
        {_SELECT} JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE} AND cell_id > :after AND {_IS_NEWEST}
        AND (CAST(:pack AS text) IS NULL OR pack_id = :pack)
        AND (CAST(:serial AS text) IS NULL OR serial = :serial)
        AND (CAST(:removed AS boolean) IS NULL OR {_IS_LOOSE} = :removed)
        ORDER BY cell_id LIMIT :limit
    """
    filters = {"pack": pack_id, "serial": serial, "removed": removed}
    return [Placement(*row) for row in run(connection, query, scope=scope, after=after, limit=limit, **filters)]


def shared_serial(connection: Connection, fleet_id: str, serials: Collection[str]) -> tuple[str, list[str]] | None:
    """One of these serial numbers that several cells of a fleet have, and those cells."""
    query = f"""
        SELECT serial, array_agg(cell_id ORDER BY cell_id) AS cell_ids FROM placements JOIN packs ON packs.id = pack_id
        WHERE fleet_id = :fleet AND serial = ANY(:serials) AND {_IS_NEWEST} GROUP BY serial HAVING count(*) > 1
    """
    row = run(connection, query, fleet=fleet_id, serials=list(serials)).first()
    return (row.serial, row.cell_ids) if row else None


def put(connection: Connection, changed: Sequence[Placement]) -> None:
    query = f"""
        INSERT INTO placements SELECT * FROM jsonb_populate_recordset(CAST(NULL AS placements), CAST(:rows AS jsonb))
        ON CONFLICT (pack_id, cell, from_ms) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in _NAMES)}
    """
    run(connection, query, rows=json_text(changed))


def delete(connection: Connection, placement: Placement) -> None:
    query = "DELETE FROM placements WHERE pack_id = :id AND cell = :cell AND from_ms = :from_ms"
    run(connection, query, id=placement.pack_id, cell=placement.cell, from_ms=placement.from_ms)


def changeable_from_ms(connection: Connection) -> int:
    """Before this the raw telemetry is gone, so a replacement could not be recomputed."""
    return int(run(connection, "SELECT raw_kept_from_ms FROM installation").scalar_one())
