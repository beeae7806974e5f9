"""Every cell with its grade, as a list and as spreadsheets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Page, Paging, plain_json, site_of
from cellfleet.app.api.pdfs import PDF, as_pdf
from cellfleet.app.api.reuse_shapes import Candidate, KeptInventory, Selection, policy_named
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.reuse import candidates, spreadsheets
from cellfleet.app.services.reuse.candidates import Item, Order, Ranking
from cellfleet.app.services.reuse.inventory import Inventory, Stock
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.estimators.reuse import grading
from cellfleet.estimators.reuse.grading import GRADES, NOTICE, Grade
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store.placements import Standing

MAX_XLSX_ROWS = 100_000
MAX_LABELS = 1000
_CELLS_PER_BATCH = 2000
_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"

router = APIRouter(prefix="/v1", tags=["reuse"])


@dataclass
class _Filters:
    selection: Selection
    cell: Annotated[int | None, Query(ge=1, le=MAX_CELLS, description="Only this position of each pack.")] = None
    grade: Annotated[list[Grade] | None, Query(description="It can be repeated.")] = None
    decision: Annotated[list[Standing | Literal["none"]] | None, Query(description="It can be repeated.")] = None
    order: Annotated[Order, Query(description="`best`: by grade, then by falling SOH_C.")] = "position"


Filters = Annotated[_Filters, Depends()]


class Candidates(Page[Candidate]):
    counts: dict[Grade, int] = Field(description="Over all pages, before the filter by grade.")
    policy: str
    notice: str


class _Found(NamedTuple):
    stock: Stock
    policy: Policy
    ranking: Ranking
    chosen: Flags
    counts: dict[Grade, int]


def _find(db: Db, caller: Caller, inventory: Inventory, filters: _Filters) -> _Found:
    selection = filters.selection
    policy = policy_named(db, selection.policy)
    stock = selection.stock(db, caller, inventory)
    grades = grading.grade(stock.table, policy).grades
    chosen = np.ones(len(grades), np.bool_)
    if filters.cell:
        chosen &= stock.flags({lot.key: [filters.cell] for lot in stock.snapshots})
    if filters.decision:
        chosen &= candidates.with_decision(db, stock, filters.decision)
    counts = dict(zip(GRADES, np.bincount(grades[chosen], minlength=len(GRADES)).tolist(), strict=True))
    if filters.grade:
        chosen &= np.isin(GRADES, filters.grade)[grades]
    return _Found(stock, policy, Ranking(stock, grades, filters.order), chosen, counts)


def _items(db: Db, stock: Stock, policy: Policy, places: Integers) -> list[Item]:
    return candidates.items(db, candidates.at_places(db, stock, places), policy)


@router.get("/reuse-candidates", response_model=Candidates)
def list_candidates(caller: Viewer, filters: Filters, paging: Paging, inventory: KeptInventory, db: Db) -> Response:
    """Every cell of every pack that has estimates, graded by a policy. `where=all` adds those on the shelf."""
    found = _find(db, caller, inventory, filters)
    places = found.ranking.first(found.chosen, paging.fetch, paging.cursor)
    body = {
        "items": _items(db, found.stock, found.policy, places[: paging.limit]),
        "next": found.ranking.cursor(places[-2]) if len(places) > paging.limit else None,
    }
    return plain_json(body | {"counts": found.counts, "policy": filters.selection.policy, "notice": NOTICE})


def _batches(request: Request, found: _Found) -> Iterator[list[Item]]:
    stock, policy, places = found.stock, found.policy, found.ranking.first(found.chosen, len(found.chosen))
    for start in range(0, len(places), _CELLS_PER_BATCH):
        # A connection for each batch, so that a slow reader holds none.
        with request.app.state.engine.connect() as connection:
            batch = _items(connection, stock, policy, places[start : start + _CELLS_PER_BATCH])
        yield batch


def _download(pieces: Iterator[bytes], media_type: str, extension: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="reuse-candidates.{extension}"'}
    return StreamingResponse(pieces, headers=headers, media_type=media_type)


def _file_of(media_type: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {}}}}


@router.get("/reuse-candidates.csv", response_class=Response, responses=_file_of("text/csv"))
def candidates_as_csv(caller: Viewer, request: Request, filters: Filters, inventory: KeptInventory, db: Db) -> Response:
    """All pages of the list. A text that a spreadsheet would run as a formula gets an apostrophe in front."""
    batches = _batches(request, _find(db, caller, inventory, filters))
    return _download(spreadsheets.as_csv(batches, filters.selection.policy), "text/csv", "csv")


@router.get("/reuse-candidates.xlsx", response_class=Response, responses=_file_of(_XLSX))
def candidates_as_xlsx(
    caller: Viewer, request: Request, filters: Filters, inventory: KeptInventory, db: Db
) -> Response:
    """All pages of the list, up to 100,000 cells, with the policy on a second sheet."""
    found = _find(db, caller, inventory, filters)
    if (rows := found.chosen.sum()) > MAX_XLSX_ROWS:
        raise InputError(f"a workbook may have {MAX_XLSX_ROWS:,} cells, not {rows:,}: add a filter, or take the CSV")
    pieces = spreadsheets.as_xlsx(_batches(request, found), filters.selection.policy, found.policy)
    return _download(pieces, _XLSX, "xlsx")


@router.get("/cell-labels.pdf", response_class=Response, responses=PDF)
def labels_of_cells(caller: Viewer, request: Request, filters: Filters, inventory: KeptInventory, db: Db) -> Response:
    """A label for each cell of the list, up to 1,000, with a QR code that leads to its page."""
    from cellfleet.app.services.reuse import labels

    found = _find(db, caller, inventory, filters)
    if not 0 < (count := found.chosen.sum()) <= MAX_LABELS:
        raise InputError(f"labels are made for 1 to {MAX_LABELS:,} cells at a time, and {count:,} match")
    items = _items(db, found.stock, found.policy, found.ranking.first(found.chosen, MAX_LABELS))
    return as_pdf(labels.of_cells(items, site_of(request)), "cell-labels")
