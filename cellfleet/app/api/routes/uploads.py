"""A pack's uploads, and taking an upload or a range of time back."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import BaseModel, Field

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import Db, Page, Paging, PathPack, TimeRange
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving import taking_back
from cellfleet.store import uploads

router = APIRouter(prefix="/v1/packs/{id}")


class ListedUpload(BaseModel):
    id: str
    name: str | None
    uploaded_by: str
    uploaded_at: datetime
    first_at: datetime = Field(description="Of its samples.")
    last_at: datetime
    samples: int
    conflicting_samples: int = Field(description="At times for which the pack already held other readings.")


@router.get("/uploads", tags=["logs"])
def list_uploads(pack: PathPack, paging: Paging, db: Db) -> Page[ListedUpload]:
    """Newest first."""
    skipped = paging.number(0)
    items = [
        ListedUpload(**row._asdict(), first_at=moment(row.first_ms / 1000), last_at=moment(row.last_ms / 1000))
        for row in uploads.page(db, pack.id, skipped, paging.fetch)
    ]
    return paging.page(items, lambda _: skipped + paging.limit)


@router.delete("/uploads/{upload}", status_code=204, tags=["logs"])
def take_upload_back(_: Operator, pack: PathPack, upload: Annotated[str, Path(pattern=r"^\w{1,64}$")], db: Db) -> None:
    """Delete the retained samples that only this upload brought, and recompute."""
    span = uploads.span_of(db, pack.id, upload)
    if span is None:
        raise NotFoundError(f"upload {upload} of pack {pack.id}")
    taking_back.take_back_upload(db, pack, span, upload)


@router.delete("/telemetry", status_code=204, tags=["telemetry"])
def take_samples_back(_: Operator, pack: PathPack, times: TimeRange, db: Db) -> None:
    """Delete the retained samples and captures of a range of time, however they came, and recompute."""
    if times.since is None and times.until is None:
        raise InputError("give `from`, `to` or both; to take everything back, give a `from` before the first sample")
    taking_back.take_back_span(db, pack, times.span(pack.id))
