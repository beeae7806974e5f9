"""Bench results from files: a table of many, or the log that a tester made of one."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator
from sqlalchemy import Connection

from cellfleet.app.services.reuse import bench_results
from cellfleet.app.services.reuse.bench_results import Entry, Findings
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lithium.model import LithiumModel
from cellfleet.estimators.reuse.discharge import capacity_test
from cellfleet.estimators.reuse.measured import Inspection
from cellfleet.estimators.reuse.modules import by_module
from cellfleet.ingest.estimating import runs
from cellfleet.ingest.logs import LogOptions, open_log
from cellfleet.ingest.logs.records import read_records
from cellfleet.store import packs, placements, reuse
from cellfleet.store.database import Scope, to_ms
from cellfleet.store.placements import Placement

MAX_TABLE_ROWS = 2000
MAX_LOG_READINGS = 10_000_000

_Text = Annotated[str, Field(max_length=200, pattern=r"^[^\x00-\x1f]*$")]


def _date(text: str) -> datetime:
    """Only the year first is read, since 01/02/24 has three meanings."""
    try:
        day, space, clock = text.partition(" ")
        day = "-".join(part.zfill(2) for part in day.split("/")) if "/" in day else day
        found = datetime.fromisoformat(day + space + (clock if clock[1:2] != ":" else f"0{clock}"))
    except ValueError:
        raise ValueError("write the year first, as in 2026-03-01 or 2026-03-01 14:30") from None
    return found if found.tzinfo else found.replace(tzinfo=UTC)


class _Row(Checked):
    cell_id: _Text | None = None
    serial: _Text | None = None
    pack: _Text | None = None
    cell: int | None = Field(None, ge=1)
    module: _Text | None = None
    whole_module: bool = False
    capacity_ah: float
    capacity_sd_ah: float | None = None
    resistance_ohm: float | None = None
    resistance_mohm: float | None = None
    self_discharge_per_month: float | None = None
    inspection: Annotated[Inspection, BeforeValidator(str.lower)] | None = None
    time: Annotated[datetime, BeforeValidator(_date)] | None = None
    note: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.cell_id or self.serial or (self.pack and (self.cell or self.module))):
            raise ValueError("say which cell it is: give cell_id, or serial, or pack with cell or module")
        self.findings()
        return self

    def findings(self) -> Findings:
        values = self.model_dump(include=set(Findings.model_fields))
        if self.resistance_mohm is not None:
            values["resistance_ohm"] = self.resistance_mohm / 1000
        try:
            return Findings(**values)
        except ValidationError as error:
            raise ValueError(describe(error)) from None


@contextmanager
def _on_disk(content: bytes) -> Iterator[Path]:
    with TemporaryDirectory(prefix="cellfleet-upload-") as folder:
        (path := Path(folder, "file")).write_bytes(content)
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the file")) from None


def table_entries(connection: Connection, scope: Scope, content: bytes) -> list[Entry]:
    with _on_disk(content) as path:
        rows = read_records(path, _Row, MAX_TABLE_ROWS)
    named, entries = _Names(connection, scope, rows), []
    for number, row in enumerate(rows, 1):
        source = f"result {number} of the table: "
        try:
            cell_id = row.cell_id or (named.by_serial(row.serial, row.pack) if row.serial else named.by_place(row))
        except InputError as error:
            raise InputError(f"{source}{error}") from None
        whole_module = row.whole_module or not (row.cell_id or row.serial or row.cell)
        entries.append(Entry(cell_id, whole_module, row.findings(), source))
    return entries


class _Names:
    """Finds cells by what a table calls them, and refuses a name that could mean two."""

    def __init__(self, connection: Connection, scope: Scope, rows: Sequence[_Row]) -> None:
        self._connection, self._packs = connection, packs.by_id(connection, {row.pack or "" for row in rows}, scope)
        self._modules = reuse.modules(connection, self._packs.values())
        self._serials: dict[str | None, list[Placement]] = {}
        for stay in placements.with_serials(connection, scope, {row.serial for row in rows if row.serial}):
            self._serials.setdefault(stay.serial, []).append(stay)
        ended = placements.departed(connection, self._packs)
        self._shelved = {(stay.pack_id, stay.cell) for stay, is_on_shelf in ended if is_on_shelf}

    def by_serial(self, serial: str, pack_id: str | None) -> str:
        found = [stay for stay in self._serials.get(serial, ()) if pack_id in (None, stay.pack_id)]
        if len(found) > 1:
            raise InputError(f"cells of several fleets have the serial number {serial}: give the pack too")
        if not found:
            raise InputError(f"no cell{f' of pack {pack_id}' if pack_id else ''} has the serial number {serial}")
        return found[0].cell_id

    def by_place(self, row: _Row) -> str:
        pack = self._packs.get(row.pack or "")
        if pack is None:
            raise InputError(f"there is no pack {row.pack}")
        positions = [row.cell] if row.cell else by_module(self._modules[pack.id]).get(row.module or "")
        what = f"cell {row.cell}" if row.cell else f"module {row.module}"
        if not positions or positions[0] > pack.spec.cells or pack.spec.totals_only:
            raise InputError(f"pack {pack.id} has no {what}")
        if all((pack.id, position) in self._shelved for position in positions):
            raise InputError(f"{what} of pack {pack.id} could be the one on the shelf or its successor: give a cell_id")
        return placements.installed(self._connection, [(pack, positions[0])])[0].cell_id


def log_entry(
    connection: Connection,
    scope: Scope,
    cell_id: str,
    whole_module: bool,
    was_full: bool,
    content: bytes,
    options: LogOptions,
) -> Entry:
    (members,) = bench_results.tested_cells(connection, scope, [(cell_id, whole_module, to_ms(time.time()))])
    pack = packs.by_id(connection, [members[0].pack_id])[members[0].pack_id]
    model = runs.model_of(connection, pack)
    if not isinstance(model, LithiumModel):
        raise InputError("a tester's log is read only for lithium cells: type in the capacity that the tester shows")
    with _on_disk(content) as path, open_log(path, options) as log:
        if log.summary.rows * max(log.summary.cells, 1) > MAX_LOG_READINGS:
            raise InputError(f"a tester's log may have {MAX_LOG_READINGS:,} voltages: export only the test")
        samples, is_dated = merge(list(log.pieces())), log.summary.dated or options.start is not None
    found = capacity_test(samples, len(members), model, pack.spec, was_full)
    note = f"From a tester's log: {found.current_a:.3g} A, from {found.from_v:.2f} to {found.to_v:.2f} V a cell."
    ended_at = moment(found.end_s) if is_dated else None
    findings = Findings(capacity_ah=float(f"{found.capacity_ah:.5g}"), time=ended_at, note=note)
    return Entry(cell_id, whole_module, findings)
