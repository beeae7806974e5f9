"""Each pack's newest estimates, with every field, and the headline figures that lists sort by."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.table import FieldTable
from cellfleet.store import arrays, makers
from cellfleet.store.database import columns, fetch, run, to_ms
from cellfleet.store.makers import Maker

_VERSION = b"\1"
_MOST_BYTES = 1_000_000


@dataclass(frozen=True, slots=True)
class Latest:
    time_s: float
    maker: Maker
    values: Mapping[str, Floats]  # each (cells,)


def _encoded(rows: Sequence[tuple[str, Latest]]) -> Iterator[tuple[object, ...]]:
    tables = [FieldTable.of(newest.values) for _, newest in rows]
    for places in arrays.alike([(each.fields, each.array.shape) for each in tables]):
        some, fields = [rows[place] for place in places], tables[places[0]].fields
        table = np.array([tables[place].array for place in places], np.float32)
        names, by_name = " ".join(fields).encode() + b"\n", dict(zip(fields, table.swapaxes(0, 1), strict=True))
        soh_c, soh_r = (
            np.where(by_name[f"{name}_evidence"] == Evidence.SUFFICIENT, by_name[name], unknown)
            for name, unknown in (("soh_c", np.inf), ("soh_r", -np.inf))
        )
        headlines = np.transpose([by_name["soc"].mean(axis=1), soh_c.min(axis=1), soh_r.max(axis=1)]).tolist()
        for (pack_id, newest), packed, figures in zip(some, arrays.pack_rounded(table, fields), headlines, strict=True):
            plain = (round(value, 4) if abs(value) < 1e9 else None for value in figures)
            yield pack_id, to_ms(newest.time_s), *newest.maker, _VERSION + arrays.compress(names + packed), *plain


def put(connection: Connection, rows: Sequence[tuple[str, Latest]]) -> None:
    """Each with its pack's id."""
    if not rows:
        return
    query = """
        WITH new AS (
            SELECT * FROM unnest(
                CAST(:pack AS text[]), CAST(:time AS bigint[]), CAST(:on_board AS boolean[]),
                CAST(:estimator AS smallint[]), CAST(:model AS text[]),
                CAST(:payload AS bytea[]), CAST(:soc AS real[]), CAST(:soh_c AS real[]), CAST(:soh_r AS real[])
            ) AS new (pack_id, time_ms, on_board, estimator, model, payload, soc, soh_c_min, soh_r_max)
        ), headlines AS (
            UPDATE progress SET latest_ms = time_ms, soc = new.soc, soh_c_min = new.soh_c_min,
                soh_r_max = new.soh_r_max
            FROM new WHERE progress.pack_id = new.pack_id
        )
        INSERT INTO latest (pack_id, time_ms, on_board, estimator, model, payload)
        SELECT pack_id, time_ms, on_board, estimator, model, payload FROM new
        ON CONFLICT (pack_id) DO UPDATE
        SET time_ms = excluded.time_ms, on_board = excluded.on_board, payload = excluded.payload,
            estimator = excluded.estimator, model = excluded.model
    """
    run(connection, query, **columns(_encoded(rows), "pack time on_board estimator model payload soc soh_c soh_r"))


def delete(connection: Connection, pack_id: str) -> None:
    query = """
        WITH gone AS (DELETE FROM latest WHERE pack_id = :id)
        UPDATE progress SET latest_ms = NULL, soc = NULL, soh_c_min = NULL, soh_r_max = NULL WHERE pack_id = :id
    """
    run(connection, query, id=pack_id)


def get(connection: Connection, pack_id: str) -> Latest | None:
    return by_id(connection, [pack_id]).get(pack_id)


def by_id(connection: Connection, pack_ids: Collection[str]) -> dict[str, Latest]:
    query = "SELECT pack_id, time_ms, on_board, estimator, model, payload FROM latest WHERE pack_id = ANY(:ids)"
    rows = fetch(connection, query, ids=list(pack_ids))
    return {row.pack_id: Latest(row.time_ms / 1000, makers.stored(*row[2:5]), _decode(row.payload)) for row in rows}


def _decode(payload: bytes) -> FieldTable:
    names, _, table = arrays.open_versioned(payload, _VERSION, "the latest estimate", _MOST_BYTES).partition(b"\n")
    fields = tuple(names.decode().split())
    cells = len(table) // arrays.rounded_size(len(fields), 0) - 1
    return FieldTable(fields, arrays.unpack_rounded([table], fields, cells)[0])
