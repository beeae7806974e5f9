"""The dashboard's addresses. A page shows only its frame and forms; its script reads the rest from the API."""

from typing import Annotated, TypeAlias

from fastapi import APIRouter, Depends, HTTPException, Request, Response

from cellfleet.app.api.common import Db, IdInPath, check_cell, find_pack
from cellfleet.app.dashboard.rendering import PageRoute, Visitor, page, static_file
from cellfleet.app.services.callers import ROLES, Role
from cellfleet.estimators.reuse.policy import BUILTIN_POLICIES
from cellfleet.ingest.logs import LogOptions
from cellfleet.store.packs import Pack

router = APIRouter(include_in_schema=False, route_class=PageRoute)
router.get("/static/{name:path}")(static_file)


def _add_page(path: str, name: str, section: str, role: Role = "viewer", **context: object) -> None:
    @router.get(path, name=name)
    def show(visitor: Visitor, request: Request) -> Response:
        if ROLES.index(visitor.role) < ROLES.index(role):
            raise HTTPException(403, f"this page needs the {role} role, and your key has only {visitor.role}")
        return page(request, name, section=section, **context)


_add_page("/", "fleet", "fleet")
_add_page("/add-pack", "add_pack", "fleet", "operator")
_add_page("/types", "types", "fleet")
_add_page("/alerts", "alerts", "alerts")
_add_page("/reuse", "reuse", "reuse")
_add_page("/reuse/sets", "reuse_sets", "reuse")
_add_page("/reuse/decisions", "reuse_decisions", "reuse")
_add_page("/reuse/policies", "reuse_policies", "reuse", built_in=BUILTIN_POLICIES)
_add_page("/ingest", "ingest", "ingest")
_add_page("/admin", "admin", "admin", "admin")


@router.get("/sign-in")
def sign_in(request: Request) -> Response:
    return page(request, "sign_in")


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
    return page(request, "pack_data", section="fleet", pack=pack, log_options=LogOptions.model_json_schema())


@router.get("/packs/{id}/settings")
def pack_settings(pack: _VisitedPack, request: Request) -> Response:
    return page(request, "pack_settings", section="fleet", pack=pack)


@router.get("/packs/{id}/cells/{cell}")
def cell_condition(pack: _VisitedPack, cell: int, request: Request) -> Response:
    check_cell(pack, cell)
    return page(request, "battery" if pack.chemistry == "lead-acid" else "cell", section="fleet", pack=pack, cell=cell)
