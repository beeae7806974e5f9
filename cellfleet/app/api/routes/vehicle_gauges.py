"""What a pack's vehicle says of itself."""

from fastapi import APIRouter

from cellfleet.app.api.common import Db, PathPack
from cellfleet.app.services.vehicle_gauges import Gauges, gauges_of

router = APIRouter(prefix="/v1", tags=["packs"])


@router.get("/packs/{id}/vehicle-gauges")
def get_vehicle_gauges(pack: PathPack, db: Db) -> Gauges:
    """The vehicle's own latest charge, health and odometer, beside our estimates."""
    return gauges_of(db, pack)
