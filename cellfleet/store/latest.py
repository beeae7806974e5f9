"""Each pack's newest estimates, with every field, and the headline figures that lists sort by."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.store import arrays, makers
from cellfleet.store.database import columns, run
from cellfleet.store.makers import Maker

_VERSION = b"\1"
_MOST_BYTES = 1_000_000


@dataclass(frozen=True, slots=True)
class Latest:
    time_s: float
    maker: Maker
    values: dict[str, Floats]  # each (cells,)


class Encoded(NamedTuple):
    pack_id: str
    time_ms: int
    on_board: bool
    estimator: int | None
    model: str | None
    payload: bytes
    soc: float | None
    soh_c_min: float | None
    soh_r_max: float | None


def encode(pack_id: str, time_ms: int, maker: Maker, values: dict[str, Floats]) -> Encoded:
    fields = tuple(values)
    (table,) = arrays.pack_rounded(np.array([list(values.values())]), fields)
    payload = _VERSION + arrays.compress(" ".join(fields).encode() + b"\n" + table)
    soh_c = values["soh_c"][values["soh_c_evidence"] == Evidence.SUFFICIENT]
    soh_r = values["soh_r"][values["soh_r_evidence"] == Evidence.SUFFICIENT]
    headlines = (values["soc"].mean(), soh_c.min(initial=np.inf), soh_r.max(initial=-np.inf))
    plain = (round(float(value), 4) if abs(value) < 1e9 else None for value in headlines)
    return Encoded(pack_id, time_ms, *maker, payload, *plain)


def put(connection: Connection, rows: Sequence[Encoded]) -> None:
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
    run(connection, query, **columns(rows, "pack time on_board estimator model payload soc soh_c soh_r"))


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
    rows = run(connection, query, ids=list(pack_ids))
    return {row.pack_id: Latest(row.time_ms / 1000, makers.stored(*row[2:5]), _decode(row.payload)) for row in rows}


def _decode(payload: bytes) -> dict[str, Floats]:
    names, _, table = arrays.open_versioned(payload, _VERSION, "the latest estimate", _MOST_BYTES).partition(b"\n")
    fields = tuple(names.decode().split())
    cells = len(table) // arrays.rounded_size(len(fields), 0) - 1
    return dict(zip(fields, arrays.unpack_rounded([table], fields, cells)[0], strict=True))
