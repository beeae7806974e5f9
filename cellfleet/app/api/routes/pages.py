"""The dashboard's addresses. A page shows only its frame and forms; its script reads the rest from the API."""

from typing import Annotated, TypeAlias

from fastapi import APIRouter, Depends, Request, Response

from cellfleet.app.api.common import Db, IdInPath, check_cell, find_pack
from cellfleet.app.dashboard.rendering import PageRoute, Visitor, add_page, page, static_file
from cellfleet.estimators.reuse.policy import BUILTIN_POLICIES
from cellfleet.ingest.logs import LogOptions
from cellfleet.store import people
from cellfleet.store.packs import Pack

router = APIRouter(include_in_schema=False, route_class=PageRoute)
router.get("/static/{name:path}")(static_file)


_LOG_OPTIONS = LogOptions.model_json_schema()

add_page(router, "/", "fleet", "fleet", log_options=_LOG_OPTIONS)
add_page(router, "/add-pack", "add_pack", "fleet", "operator")
add_page(router, "/types", "types", "fleet")
add_page(router, "/feeds", "feeds", "fleet")
add_page(router, "/ageing", "ageing", "ageing")
add_page(router, "/alerts", "alerts", "alerts")
add_page(router, "/reuse", "reuse", "reuse")
add_page(router, "/reuse/stock", "reuse_stock", "reuse")
add_page(router, "/reuse/tests", "reuse_tests", "reuse")
add_page(router, "/reuse/cell", "reuse_cell", "reuse")
add_page(router, "/reuse/sets", "reuse_sets", "reuse")
add_page(router, "/reuse/set", "reuse_set", "reuse")
add_page(router, "/reuse/decisions", "reuse_decisions", "reuse")
add_page(router, "/reuse/policies", "reuse_policies", "reuse", built_in=BUILTIN_POLICIES)
add_page(router, "/ingest", "ingest", "ingest")
add_page(router, "/admin", "admin", "admin", "admin")
add_page(router, "/admin/notifications", "notifications", "admin", "admin")
add_page(router, "/admin/changes", "changes", "admin", "admin")
add_page(router, "/admin/dashboards", "own_dashboards", "admin", "admin")


@router.get("/sign-in")
def sign_in(request: Request, db: Db) -> Response:
    return page(request, "sign_in", has_people=people.exist(db), problem="")


@router.get("/welcome")
def welcome(request: Request) -> Response:
    return page(request, "welcome")


@router.get("/account")
def account(visitor: Visitor, request: Request, db: Db) -> Response:
    person = people.get(db, visitor.id)
    return page(request, "account", section="", has_password=bool(person and person.signs_in_by == "password"))


def _pack(visitor: Visitor, pack_id: IdInPath, db: Db) -> Pack:
    return find_pack(visitor, pack_id, db)


_VisitedPack: TypeAlias = Annotated[Pack, Depends(_pack, scope="function")]


@router.get("/packs/{id}")
def pack_condition(pack: _VisitedPack, request: Request) -> Response:
    if pack.chemistry == "lead-acid" and pack.spec.cells == 1:
        return cell_condition(pack, 1, request)
    return page(request, "pack", section="fleet", pack=pack)


@router.get("/packs/{id}/data")
def pack_data(pack: _VisitedPack, request: Request) -> Response:
    return page(request, "pack_data", section="fleet", pack=pack, log_options=_LOG_OPTIONS)


@router.get("/packs/{id}/device")
def pack_device(pack: _VisitedPack, request: Request) -> Response:
    return page(request, "pack_device", section="fleet", pack=pack)


@router.get("/packs/{id}/certificate")
def pack_certificate(pack: _VisitedPack, request: Request) -> Response:
    return page(request, "pack_certificate", section="fleet", pack=pack)


@router.get("/packs/{id}/settings")
def pack_settings(pack: _VisitedPack, request: Request) -> Response:
    return page(request, "pack_settings", section="fleet", pack=pack)


@router.get("/packs/{id}/cells/{cell}")
def cell_condition(pack: _VisitedPack, cell: int, request: Request) -> Response:
    check_cell(pack, cell)
    return page(request, "battery" if pack.chemistry == "lead-acid" else "cell", section="fleet", pack=pack, cell=cell)
