"""How packs and fleets age."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from cellfleet.app.api.ageing_shapes import FleetAgeing, PackOutlook, PackState
from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, IdInPath, Label, Page, PathPack, TimeRange, find_fleet, plain_json
from cellfleet.app.api.routes.cells import Points
from cellfleet.app.services import pack_history
from cellfleet.app.services.ageing import report

router = APIRouter(prefix="/v1", tags=["ageing"])


@router.get("/packs/{id}/history", response_model=Page[PackState])
def pack_as_a_whole(pack: PathPack, times: TimeRange, db: Db, points: Points = 1000) -> Response:
    """Oldest first. The first sample of every 30 s is kept, and the newest. Thinning picks among those."""
    return plain_json({"items": pack_history.items(db, pack, times.span(pack.id), points), "next": None})


@router.get("/packs/{id}/ageing", response_model=PackOutlook)
def pack_ageing(pack: PathPack, db: Db) -> Response:
    """The pack's item of its fleet's ageing, with the curve of its forecast."""
    return plain_json(report.of_pack(db, pack))


@router.get("/fleets/{id}/ageing", response_model=FleetAgeing)
def fleet_ageing(
    caller: Viewer,
    fleet_id: IdInPath,
    db: Db,
    group: Annotated[Label | None, Query(alias="type", description="Or the chemistry of packs with no type.")] = None,
) -> Response:
    """Every pack in service, in one page, the fastest fading first; and the replacements to budget for."""
    find_fleet(db, caller, fleet_id)
    return plain_json(report.of_fleet(db, fleet_id, group))
