"""Printable reports and Battery Pass attributes, for a pack or one cell."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel, Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, PathPack, plain_json
from cellfleet.app.api.reuse_shapes import CellIdInPath, KeptInventory, PolicyName, policy_named
from cellfleet.app.services.reuse import battery_pass, candidates, identity, lives, second_life
from cellfleet.app.services.reuse.modules import graded_modules
from cellfleet.app.services.times import moment
from cellfleet.estimators.reuse.grading import NOTICE, sds_of
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store import bench_tests, reuse

_MOST_DECISIONS = 2000
_TEMPLATES = Environment(
    loader=PackageLoader("cellfleet.app.services.reuse", "."), autoescape=True, undefined=StrictUndefined
)

router = APIRouter(prefix="/v1", tags=["reuse"])


class BatteryPass(BaseModel):
    partial: Literal[True]
    notice: str
    condition: dict[str, Any] = Field(alias="batteryCondition", description="As in the Battery Pass model 1.2.1.")
    missing: dict[str, str] = Field(description="The model's other condition attributes, and why each is left out.")


def _report(policy_name: str, policy: Policy, **parts: Any) -> Response:
    common = {"policy_name": policy_name, "policy": policy, "sds": sds_of(policy), "notice": NOTICE, "moment": moment}
    return HTMLResponse(_TEMPLATES.get_template("report.html").render(common | parts, now=datetime.now(UTC)))


@router.get("/packs/{id}/report", response_class=HTMLResponse)
def pack_report(pack: PathPack, inventory: KeptInventory, db: Db, policy: PolicyName = "default") -> Response:
    """A page to print, with the grade of each module and cell, the tests to run, and the decisions."""
    limits = policy_named(db, policy)
    items = candidates.items(db, candidates.of_pack(db, inventory, pack), limits)
    decisions = reuse.decisions(db, None, None, _MOST_DECISIONS, pack.id, None)
    parts = {"modules": graded_modules(items), "decisions": decisions, "bench_tests": bench_tests.of_pack(db, pack.id)}
    return _report(policy, limits, title=f"pack {pack.id}", pack=pack, items=items, **parts)


@router.get("/cells/{cell_id}/report", response_class=HTMLResponse)
def cell_report(
    caller: Viewer,
    cell_id: CellIdInPath,
    inventory: KeptInventory,
    db: Db,
    policy: PolicyName = "default",
    soh: Annotated[float, Query(ge=0.1, le=1.5, description="The SOH_C that the forecast is for.")] = 0.7,
) -> Response:
    """A page to print, with the cell's grade, condition, forecast, packs and decisions."""
    limits, stays = policy_named(db, policy), identity.life(db, caller.scope, cell_id)
    cell, whole_life = candidates.of_life(db, inventory, stays), second_life.with_group(db, caller.scope, stays)
    return _report(
        policy,
        limits,
        title=f"cell {cell_id}",
        pack=cell.pack,
        items=candidates.items(db, [cell], limits),
        modules=None,
        forecast=lives.forecast(db, whole_life, soh),
        stays=lives.shown_stays(whole_life),
        bench_tests=bench_tests.of_cell(db, caller.scope, cell_id),
        decisions=reuse.decisions(db, caller.scope, None, _MOST_DECISIONS, None, cell_id),
    )


@router.get("/packs/{id}/battery-pass", response_model=BatteryPass)
def pack_battery_pass(pack: PathPack, inventory: KeptInventory, db: Db) -> Response:
    """The condition attributes that telemetry can support. It is partial, and no passport."""
    return plain_json(battery_pass.condition(db, candidates.of_pack(db, inventory, pack), whole_pack=True))


@router.get("/cells/{cell_id}/battery-pass", response_model=BatteryPass)
def cell_battery_pass(caller: Viewer, cell_id: CellIdInPath, inventory: KeptInventory, db: Db) -> Response:
    cell = candidates.of_life(db, inventory, identity.life(db, caller.scope, cell_id))
    return plain_json(battery_pass.condition(db, [cell], whole_pack=False))
