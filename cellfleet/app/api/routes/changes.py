"""The log of who changed what."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Admin
from cellfleet.app.api.common import Db, Id, Page, Paging, TimeRange
from cellfleet.app.services.callers import CallerKind
from cellfleet.store import changes

router = APIRouter(prefix="/v1", tags=["people"])


class LoggedChange(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: int
    at: datetime
    by_kind: CallerKind
    by_id: str = Field(description="The person's or the key's. The server's own key is `admin`.")
    by_name: str = Field(description="As it was then.")
    address: str | None = Field(description="The network address that the request came from.")
    action: str
    method: str
    path: str
    subject: str | None = Field(description="The name that the thing in the path had before the change.")
    pack: str | None
    fleets: list[str] | None = Field(description="Those that it concerns. Null if it may concern any.")
    details: dict[str, Any] = Field(description="The request's values, without secrets. Long ones are cut.")


@router.get("/changes")
def list_changes(
    caller: Admin,
    times: TimeRange,
    paging: Paging,
    db: Db,
    pack: Annotated[Id | None, Query()] = None,
    fleet: Annotated[Id | None, Query()] = None,
    search: Annotated[str, Query(max_length=200, pattern=r"^[^\x00]*$", description="A name, action or value.")] = "",
) -> Page[LoggedChange]:
    """Newest first. An admin of some fleets sees the changes that concern only those."""
    span = times.span("")
    wanted = changes.Filter(span.after_ms, span.until_ms, pack, fleet, search)
    rows = changes.page(db, caller.scope, wanted, paging.number(2**62), paging.fetch)
    return paging.page([LoggedChange.model_validate(row) for row in rows], lambda change: change.id)
