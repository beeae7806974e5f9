"""What most routes are made of: the transaction, the pack, pages of items and ranges of time."""

from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

import anyio
from fastapi import Depends, Path, Query, Request, Response
from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, Field
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool

from cellfleet.app.api.auth import Viewer
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.webhooks.addresses import email_address
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.topics import ID_PATTERN
from cellfleet.store import fleets, packs
from cellfleet.store.database import BEGINNING_MS, END_MS, Record, json_text, to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

Item = TypeVar("Item")

MAX_PAGE_ITEMS = 1000

Id: TypeAlias = Annotated[str, Field(pattern=ID_PATTERN, description="1 to 64 letters, digits, _ or -.")]
Label: TypeAlias = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Fleets: TypeAlias = Annotated[list[Id], Field(min_length=1, max_length=1000)]
Email: TypeAlias = Annotated[str, Field(max_length=254), AfterValidator(email_address)]
IdInPath: TypeAlias = Annotated[str, Path(alias="id", max_length=200, pattern=r"^[^\x00]*$")]


async def _transaction(request: Request) -> AsyncIterator[Connection]:
    # Waiting for a connection here, and not in a thread, leaves the threads to requests that have one.
    async with request.app.state.transactions:
        connection = await run_in_threadpool(request.app.state.engine.connect)
        try:
            if hasattr(request.state, "change"):
                await run_in_threadpool(request.state.change.follow, connection)
            yield connection
            await run_in_threadpool(connection.commit)
        finally:
            with anyio.CancelScope(shield=True):
                await run_in_threadpool(connection.close)


# One transaction per request, committed before the answer is sent.
Db: TypeAlias = Annotated[Connection, Depends(_transaction, scope="function")]


async def _body(request: Request) -> bytes:
    return await request.body()


# Put it after the role and before `Db`, so that a slow sender holds no connection.
RawBody: TypeAlias = Annotated[bytes, Depends(_body)]


def find_fleet(db: Connection, caller: Caller, fleet_id: str) -> Record:
    fleet = fleets.get(db, caller.scope, fleet_id)
    if fleet is None:
        raise NotFoundError(f"fleet {fleet_id}")
    return fleet


def find_pack(caller: Viewer, pack_id: IdInPath, db: Db) -> Pack:
    pack = packs.get(db, caller.scope, pack_id)
    if pack is None:
        raise NotFoundError(f"pack {pack_id}")
    return pack


# The pack named by `{id}` in the path, if it is in the caller's fleets.
PathPack: TypeAlias = Annotated[Pack, Depends(find_pack, scope="function")]


def check_cell(pack: Pack, cell: int) -> int:
    """The place of a cell among the pack's estimates, counted from 1. The mean cell, 0, is alone there."""
    if pack.spec.totals_only and cell:
        raise NotFoundError(f"cell {cell}: pack {pack.id} reports only totals, so it has just its mean cell, 0")
    if not pack.spec.totals_only and not 1 <= cell <= pack.spec.cells:
        raise NotFoundError(f"cell {cell}: pack {pack.id} has cells 1 to {pack.spec.cells}")
    return cell or 1


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(None, description="Send it as `cursor` for the next page. Null on the last.")


@dataclass
class _Paging:
    cursor: Annotated[str, Query(max_length=500, pattern=r"^[^\x00]*$", description="The last page's `next`.")] = ""
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE_ITEMS)] = 200

    @property
    def fetch(self) -> int:
        """Ask the store for this many: the one extra shows whether there is another page."""
        return self.limit + 1

    def number(self, first: int) -> int:
        """The cursor of a list that is keyed by a number, or `first` for its first page."""
        if not self.cursor:
            return first
        if not (self.cursor.isascii() and self.cursor.isdecimal() and len(self.cursor) < 19):
            raise InputError("the cursor is not one that this list gave")
        return int(self.cursor)

    def page(self, items: Sequence[Item], key: Callable[[Item], object]) -> Page[Item]:
        shown = list(items[: self.limit])
        return Page(items=shown, next=str(key(shown[-1])) if len(items) > self.limit else None)


Paging: TypeAlias = Annotated[_Paging, Depends()]


def _restore_plus(text: Any) -> Any:
    """In a query string the + of a time zone arrives as a space, unless the client escaped it."""
    if isinstance(text, str) and text[-6:-5] == " " and text[-3:-2] == ":" and len(text) > 20:
        return f"{text[:-6]}+{text[-5:]}"
    return text


_Moment: TypeAlias = Annotated[AwareDatetime | None, BeforeValidator(_restore_plus)]


@dataclass
class _TimeRange:
    since: Annotated[_Moment, Query(alias="from", description="RFC 3339. Default: the beginning.")] = None
    until: Annotated[_Moment, Query(alias="to", description="RFC 3339, included. Default: the end.")] = None

    def span(self, pack_id: str) -> Span:
        if self.since and self.until and self.since > self.until:
            raise InputError("`from` is later than `to`")
        first_ms = max(BEGINNING_MS, to_ms(self.since.timestamp())) if self.since else BEGINNING_MS
        return Span(pack_id, first_ms - 1, to_ms(self.until.timestamp()) if self.until else END_MS)


TimeRange: TypeAlias = Annotated[_TimeRange, Depends()]


def site_of(request: Request) -> str:
    """The address at which people reach this server, for links that are sent or printed."""
    public_url: str | None = request.app.state.settings.public_url
    return public_url or request.headers.get("origin") or str(request.base_url).rstrip("/")


def plain_json(body: object) -> Response:
    """Answer without passing thousands of items through their response model. NaN becomes null."""
    return Response(json_text(body), media_type="application/json")


def example(value: object) -> dict[str, Any]:
    """For a model's `json_schema_extra`."""
    return {"examples": [value]}
