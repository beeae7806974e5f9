"""The fleet at a glance: which vehicles need attention, and why."""

from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Id, Page, Paging, PathPack
from cellfleet.app.api.reuse_shapes import KeptInventory, policy_named
from cellfleet.app.services import cell_states
from cellfleet.app.services.reuse.inventory import Stock
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.core.summary import pack_charge
from cellfleet.estimators.monitors.alarms.kinds import SEVERITIES, TITLES, Kind, Severity
from cellfleet.estimators.reuse.grading import GRADES, Grade, grade
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store import latest, overview
from cellfleet.store.latest import Latest
from cellfleet.store.overview import STATUSES, Status

router = APIRouter(prefix="/v1", tags=["packs"])

Search = Annotated[
    str, Query(max_length=200, pattern=r"^[^\x00]*$", description="Part of a vehicle, pack or fleet's id or name.")
]


_FIGURES = ("soc", "soc_sd", "soh_c", "soh_c_sd", "soh_c_evidence")
_STATUS = (
    "From its open alerts. A pack that cannot be estimated, or whose health is under the limit, is a warning. "
    "One whose health is not known is `no_data`."
)


class PackStatus(BaseModel):
    status: Status = Field(description=_STATUS)
    soh_limit: float = Field(description="Its fleet's.")
    retired: bool


class WorstAlert(BaseModel):
    kind: Kind
    severity: Severity
    cell: int | None
    title: str
    message: str
    acknowledged: bool


class PackAtAGlance(BaseModel):
    id: str
    name: str | None
    chemistry: Chemistry | None
    cells: int
    status: Status = Field(description=_STATUS)
    soh_limit: float = Field(description="Its fleet's.")
    open_alerts: int
    worst_alert: WorstAlert | None
    error: str | None
    latest_at: datetime | None = None
    estimated_by: Literal["backend", "vehicle"] | None = None
    soc: float | None = Field(None, description="The pack's, as in its summary.")
    soc_sd: float | None = None
    soh_c: float | None = Field(None, description="The lowest that is known among its cells.")
    soh_c_sd: float | None = None
    soh_c_unknown: str | None = "there are no estimates yet"
    grades: dict[Grade, int] | None = Field(description="Its cells, pre-screened for reuse by the default policy.")


class Vehicle(BaseModel):
    vehicle: str | None = Field(description="Null for a pack that names none.")
    fleet: str
    status: Status = Field(description="Its worst pack's.")
    packs: list[PackAtAGlance]


class Totals(BaseModel):
    """Of all that the key and `fleet` reach, whatever the search and status."""

    vehicles: int
    packs: int
    cells: int
    by_status: dict[Status, int] = Field(description="Counts of vehicles.")


class Overview(Page[Vehicle]):
    totals: Totals


@router.get("/overview")
def fleet_overview(
    caller: Viewer,
    paging: Paging,
    inventory: KeptInventory,
    db: Db,
    search: Search = "",
    status: Status | None = None,
    fleet: Annotated[Id | None, Query()] = None,
) -> Overview:
    """Vehicles with their packs, worst first: by status, and then by their lowest SOH_C. Retired packs are left out.

    Later pages keep the order that the first one found, so each vehicle comes once.
    """
    totals, rows, cursor = overview.read(db, caller.scope, fleet, status, search, paging.cursor, paging.limit)
    vehicles = [list(own) for _, own in groupby(rows, itemgetter("place"))]
    pack_ids = [row["id"] for row in rows]
    figures = _figures(latest.by_id(db, pack_ids))
    grades = _count_grades(inventory.stock(db, caller.scope, pack_ids), policy_named(db, "default"))
    return Overview(
        items=[
            Vehicle(
                vehicle=own[0]["vehicle"],
                fleet=own[0]["fleet_id"],
                status=STATUSES[own[0]["standing"]],
                packs=[_pack(row | {"grades": grades.get(row["id"])}, figures.get(row["id"], {})) for row in own],
            )
            for own in vehicles
        ],
        next=cursor,
        totals=Totals(
            **{name: sum(row[name] for row in totals) for name in ("vehicles", "packs", "cells")},
            by_status=dict.fromkeys(STATUSES, 0) | {STATUSES[row["standing"]]: row["vehicles"] for row in totals},
        ),
    )


@router.get("/packs/{id}/status")
def pack_status(pack: PathPack, db: Db) -> PackStatus:
    row = overview.of_pack(db, pack.id)
    return PackStatus(status=STATUSES[row.standing], soh_limit=row.soh_limit, retired=row.retired)


def _count_grades(stock: Stock, policy: Policy) -> dict[str, dict[Grade, int]]:
    by_pack = np.split(grade(stock.table, policy).grades, stock.starts[1:-1])
    return {
        snapshot.pack_id: dict(zip(GRADES, np.bincount(codes, minlength=len(GRADES)).tolist(), strict=True))
        for snapshot, codes in zip(stock.snapshots, by_pack, strict=False)
    }


def _pack(row: dict[str, Any], figures: dict[str, Any]) -> PackAtAGlance:
    worst = (
        row | {"severity": SEVERITIES[row["severity"] - 1], "title": TITLES[row["kind"]]}
        if row["open_alerts"]
        else None
    )
    judged = {"status": STATUSES[row["standing"]], "worst_alert": worst}
    if figures and any(change["time_s"] > figures["time_s"] for change in row["replacements"] or ()):
        figures |= dict.fromkeys(("soc", "soc_sd", "soh_c", "soh_c_sd")) | {
            "soh_c_unknown": Evidence.JUST_FITTED.reason
        }
    return PackAtAGlance.model_validate(row | judged | figures)


def _figures(newest: dict[str, Latest]) -> dict[str, dict[str, Any]]:
    rows = []
    for each in newest.values():
        soh_c, sd, evidence = (each.values[name] for name in _FIGURES[2:])
        weakest = np.where((evidence == Evidence.SUFFICIENT.value) & (soh_c >= 0), soh_c, np.inf).argmin()
        figures = (soh_c[weakest], sd[weakest]) if evidence[weakest] == Evidence.SUFFICIENT.value else (np.nan, np.nan)
        rows.append((*pack_charge(each.values)[:2], *figures, evidence[weakest]))
    heads: dict[str, list[Any]] = {
        "time_s": [each.time_s for each in newest.values()],
        "latest_at": [moment(each.time_s) for each in newest.values()],
        **cell_states.made_by([each.maker for each in newest.values()]),
    }
    columns = dict(zip(_FIGURES, np.reshape(rows, (-1, len(_FIGURES))).T, strict=True))
    return dict(zip(newest, cell_states.items(heads, columns, beliefs=True), strict=True))
