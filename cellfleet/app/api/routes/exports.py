"""Downloads of a pack's telemetry and estimates."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeAlias

import polars as pl
from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse

from cellfleet.app.api.cell_shapes import Beliefs
from cellfleet.app.api.common import Db, PathPack, TimeRange, check_cell
from cellfleet.app.services import exports
from cellfleet.ingest.estimating import runs

Format: TypeAlias = Annotated[Literal["csv", "parquet"], Query(alias="format")]

_WRITERS = {"csv": (exports.as_csv, "text/csv"), "parquet": (exports.as_parquet, "application/vnd.apache.parquet")}
_FILES: dict[int | str, Any] = {200: {"content": {media_type: {} for _, media_type in _WRITERS.values()}}}

router = APIRouter(
    prefix="/v1/packs/{id}/exports", tags=["logs"], default_response_class=StreamingResponse, responses=_FILES
)


def _download(tables: Iterator[pl.DataFrame], name: str, kind: str) -> StreamingResponse:
    write, media_type = _WRITERS[kind]
    headers = {"Content-Disposition": f'attachment; filename="{name}.{kind}"'}
    return StreamingResponse(write(tables), headers=headers, media_type=media_type)


@router.get("/telemetry")
def export_telemetry(pack: PathPack, times: TimeRange, request: Request, kind: Format = "csv") -> StreamingResponse:
    """The samples as they were sent: invalid readings are kept, and `current_sign` is not applied."""
    tables = exports.telemetry_tables(request.app.state.engine, pack, times.span(pack.id))
    return _download(tables, f"{pack.id}-telemetry", kind)


@router.get("/estimates")
def export_estimates(
    pack: PathPack,
    times: TimeRange,
    request: Request,
    kind: Format = "csv",
    cell: int | None = None,
    beliefs: Beliefs = False,
) -> StreamingResponse:
    """The whole history, with a row per time and cell. An unknown figure is empty."""
    if cell is not None:
        cell = check_cell(pack, cell)
    tables = exports.estimate_tables(request.app.state.engine, pack, times.span(pack.id), cell, beliefs)
    return _download(tables, f"{pack.id}-estimates", kind)


@router.get("/bdf")
def export_bdf(
    pack: PathPack, times: TimeRange, request: Request, db: Db, kind: Format = "csv", cell: int | None = None
) -> StreamingResponse:
    """One cell's valid readings in the Battery Data Format: by default the first's, or the mean cell's."""
    cell = int(not pack.spec.totals_only) if cell is None else cell
    place = check_cell(pack, cell)
    tables = exports.bdf_tables(request.app.state.engine, pack, runs.model_of(db, pack), times.span(pack.id), place)
    return _download(tables, f"{pack.id}-cell-{cell}.bdf", kind)
