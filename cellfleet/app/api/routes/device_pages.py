"""The dashboard's pages for devices and feeds."""

from fastapi import APIRouter, Request, Response

from cellfleet.app.api.common import Db, IdInPath, find_pack
from cellfleet.app.dashboard.rendering import PageRoute, Visitor, add_page, page

router = APIRouter(include_in_schema=False, route_class=PageRoute)

add_page(router, "/feeds", "feeds", "fleet")


@router.get("/packs/{id}/device")
def pack_device(visitor: Visitor, pack_id: IdInPath, db: Db, request: Request) -> Response:
    return page(request, "pack_device", section="fleet", pack=find_pack(visitor, pack_id, db))
