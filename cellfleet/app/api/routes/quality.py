"""A pack's data-quality report."""

from fastapi import APIRouter
from pydantic import Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, PathPack
from cellfleet.estimators.monitors.quality_report import Finding, QualityReport, quality_report
from cellfleet.ingest.estimating import runs
from cellfleet.store import set_aside
from cellfleet.store.set_aside import Cause

router = APIRouter(prefix="/v1", tags=["telemetry"])


class PackQuality(QualityReport):
    set_aside: dict[Cause, int] = Field(description="Frames that could not be stored, by cause.")


@router.get("/packs/{id}/quality")
def get_quality(caller: Viewer, pack: PathPack, db: Db) -> PackQuality:
    """Over all samples that have been estimated. A finding's `fix` is a body for `PATCH /v1/packs/{id}`."""
    run = runs.present(db, pack)
    report = quality_report(run.state["quality"], run.tracker.model, pack.spec)
    refused = set_aside.counts(db, caller.scope, pack.id)
    if count := refused.get("clock"):
        message = f"{count:,} frame(s) had impossible times and were set aside. Check the vehicle's clock."
        report.findings.append(Finding(kind="clock", message=message))
    return PackQuality(**dict(report), set_aside=refused)
