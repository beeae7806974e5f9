"""A pack's telemetry and estimates as tables, a bounded piece at a time, and those tables as files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from sqlalchemy import Engine

from cellfleet.app.services import cell_states
from cellfleet.app.services.estimate_table import estimate_table
from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.samples import PACK_VOLTAGE, TEMPERATURE_DECIMALS, TIME_DECIMALS, Samples
from cellfleet.estimators.core.validity import screen
from cellfleet.ingest.estimating import stored
from cellfleet.store import history
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

_CELL_ESTIMATES_AT_ONCE = 50_000
_MOST_ROWS_AT_ONCE = 5000
_CHUNK_BYTES = 1 << 20


def _samples(engine: Engine, pack: Pack, span: Span) -> Iterator[Samples]:
    """Each piece takes a connection anew, so that a slow download holds none. The last piece is empty."""
    while True:
        with engine.connect() as connection:
            piece = next(stored.samples(connection, pack, span), stored.no_samples(pack))
        yield piece
        if not len(piece):
            return
        span = span._replace(after_ms=to_ms(piece.time_s[-1]))


def telemetry_tables(engine: Engine, pack: Pack, span: Span) -> Iterator[pl.DataFrame]:
    """The raw samples in our own log layout, so that importing them gives the same pack."""
    currents, probes, whole = 1, 0, {PACK_VOLTAGE} if pack.spec.totals_only else set()
    for piece in _samples(engine, pack, span):  # frames differ in width, and the header needs the widest
        currents, probes = max(currents, piece.current_a.shape[1]), max(probes, piece.temperature_c.shape[1])
        whole.update(piece.whole)
    cells = range(1, stored.no_samples(pack).cells + 1)
    names = ["time_s", *(["current_a"] if currents == 1 else [f"cell_{cell:03}_a" for cell in cells])]
    names += ["voltage_v"] if len(cells) == 1 else [f"cell_{cell:03}_v" for cell in cells]
    names += ["temperature_c"] if probes == len(cells) == 1 else [f"temp_{probe + 1}_c" for probe in range(probes)]
    names += sorted(whole)
    for piece in _samples(engine, pack, span):
        current_a = np.broadcast_to(piece.current_a[:, :currents], (len(piece), currents))
        temperature_c = np.full((len(piece), probes), np.nan)
        temperature_c[:, : piece.temperature_c.shape[1]] = piece.temperature_c[:, :probes]
        totals = (piece.whole.get(name, np.full(len(piece), np.nan)) for name in sorted(whole))
        table = np.column_stack([piece.time_s, current_a, piece.voltage_v, temperature_c, *totals])
        yield pl.DataFrame(dict(zip(names, table.T, strict=True)), nan_to_null=True)


def bdf_tables(engine: Engine, pack: Pack, model: CellModel, span: Span, cell: int) -> Iterator[pl.DataFrame]:
    """One cell in the Battery Data Format: valid readings only, and positive current is charge."""
    start_s = None
    for raw in _samples(engine, pack, span):
        valid = screen(raw.mean_cell(pack.spec.cells) if pack.spec.totals_only else raw, model, pack.spec.followed)
        current_a = np.broadcast_to(valid.current_a, valid.voltage_v.shape)[:, cell - 1]
        kept = np.isfinite(current_a + valid.voltage_v[:, cell - 1])
        time_s = valid.time_s[kept]
        if start_s is None and len(time_s):
            start_s = time_s[0]
        columns = {
            "Test Time / s": np.round(time_s - (start_s or 0.0), TIME_DECIMALS),
            "Voltage / V": valid.voltage_v[kept, cell - 1],
            "Current / A": current_a[kept],
            "Unix Time / s": time_s,
            "Surface Temperature T1 / degC": np.round(valid.temperature_c[kept, cell - 1], TEMPERATURE_DECIMALS),
        }
        yield pl.DataFrame(columns, nan_to_null=True)


def estimate_tables(engine: Engine, pack: Pack, span: Span, cell: int | None, beliefs: bool) -> Iterator[pl.DataFrame]:
    """A row per cell for every 30 s, and for every hour where retention has left only those."""
    cells = pack.spec.followed.cells
    with engine.connect() as connection:
        first_s = history.read(connection, span, cells, 1, cell=1).time_s
    early = span._replace(until_ms=to_ms(first_s[0]) - 1) if len(first_s) else span
    parts: dict[history.Table, Span] = {"hourly_history": early, "history": span._replace(after_ms=early.until_ms)}
    limit = min(_MOST_ROWS_AT_ONCE, _CELL_ESTIMATES_AT_ONCE // cells)
    for table, rest in parts.items():
        while True:
            with engine.connect() as connection:
                rows = history.read(connection, rest, cells, limit, table, cell)
            yield _estimate_table(rows, 0 if pack.spec.totals_only else cell or 1, beliefs)
            if len(rows.time_s) < limit:
                break
            rest = rest._replace(after_ms=to_ms(rows.time_s[-1]))


def _estimate_table(rows: history.History, first_cell: int, beliefs: bool) -> pl.DataFrame:
    values = rows.values if beliefs else cell_states.known(rows.values)
    table = estimate_table(Estimates(rows.time_s, values), history.FIELDS)
    kinds = {"estimated_by": pl.String, "estimator_version": pl.Int64, "modelled_by": pl.String}
    makers = pl.DataFrame(cell_states.made_by(rows.makers), kinds)
    each_cell = makers[np.repeat(np.arange(len(makers)), values["soc"].shape[1])]
    return table.with_columns(pl.col("cell") + first_cell - 1, *each_cell)


def as_csv(tables: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    for index, table in enumerate(tables):
        yield table.write_csv(include_header=index == 0).encode()


def as_parquet(tables: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    """Parquet ends in an index of itself, so it is put together on disk first."""
    with tempfile.TemporaryDirectory(prefix="cellfleet-export-") as folder:
        parts, whole = list[Path](), Path(folder, "whole")
        for table in tables:
            parts.append(Path(folder, str(len(parts))))
            table.write_parquet(parts[-1], compression="lz4")
        pl.scan_parquet(parts, glob=False, low_memory=True).sink_parquet(whole, row_group_size=50_000)
        with whole.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk
