"""A pack's health as a whole: the range, what would narrow it, and the model behind it."""

from datetime import datetime
from typing import Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from cellfleet.app.api.common import Db, PathPack
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.health.figures import Cause
from cellfleet.estimators.monitors import usage
from cellfleet.ingest.estimating import runs
from cellfleet.store import chemistry_checks, makers
from cellfleet.store.packs import Pack

router = APIRouter(prefix="/v1", tags=["cells"])


class ModelInUse(BaseModel):
    name: str | None = Field(description="As in each estimate's `modelled_by`.")
    kind: Literal["built-in", "learned", "uploaded"]
    chemistry: Chemistry | None = Field(description="Null while `auto` waits for data.")
    chosen_by: Literal["owner", "data", "nobody"]
    probabilities: dict[Chemistry, float] | None = Field(description="Where the data chose.")
    type: str | None
    type_version: int | None


class PackHealth(BaseModel):
    """Of the mean cell."""

    soh_c: float | None = Field(None, description="The best guess, however wide. Null without a rating.")
    soh_c_low: float | None = Field(None, description="With `soh_c_high`, the range that holds it 19 times in 20.")
    soh_c_high: float | None = None
    unknown: str | None = Field(description="Why the figure is too uncertain to act on.")
    capacity_ah: float | None = Field(None, description="The cells' own.")
    capacity_sd_ah: float | None = None
    full_soc: float | None = Field(None, description="Where this vehicle stops charging, once it has shown that.")
    full_voltage_v: float | None = Field(None, description="A cell's settled voltage there.")
    usable_capacity_ah: float | None = Field(None, description="From there to empty.")
    remedy: str | None = Field(None, description="The cheapest way to narrow the range. Null if it is narrow.")
    went_low_at: datetime | None = Field(None, description="When it was last below 20 %.")
    was_full_at: datetime | None = None
    causes: list[Cause] = Field([], description="Of fade: only those that the data shows clearly.")
    swings: int = Field(0, description="The charges and drives that have been used.")
    tests: int = Field(description="The bench tests that have been recorded.")
    model: ModelInUse


@router.get("/packs/{id}/health")
def get_health(pack: PathPack, db: Db) -> PackHealth:
    if pack.chemistry == "lead-acid":
        raise InputError(f"pack {pack.id} is lead-acid; its health is in /v1/packs/{pack.id}/cells")
    run, about = runs.present(db, pack), {"tests": len(pack.spec.tests), "model": _model(db, pack)}
    report = run.tracker.health(run.state)
    if report is None or not usage.has_read_a_voltage(run.state["usage"]):
        return PackHealth.model_validate(about | {"unknown": "the backend has no samples of this pack yet"})
    if pack.is_provisional:
        return PackHealth.model_validate(about | {"unknown": "the chemistry has not been found yet"})
    figures = {name: _rounded(value) for name, value in report.model_dump().items()}
    times = {"went_low_at": report.went_low_at_s, "was_full_at": report.was_full_at_s}
    return PackHealth.model_validate(figures | about | {name: at_s and moment(at_s) for name, at_s in times.items()})


def _rounded(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _model(db: Db, pack: Pack) -> ModelInUse:
    pooled = chemistry_checks.pooled(db, [pack.id]).get(pack.id) if pack.is_auto else None
    return ModelInUse(
        name=makers.backend(pack).model,
        kind="uploaded" if pack.model_id else "learned" if pack.type_version else "built-in",
        chemistry=None if pack.is_provisional else pack.chemistry,
        chosen_by=pack.chosen_by,
        probabilities=pooled and {name: round(pooled[name], 3) for name in sorted(pooled, key=lambda n: -pooled[n])},
        type=pack.type,
        type_version=pack.type_version,
    )
