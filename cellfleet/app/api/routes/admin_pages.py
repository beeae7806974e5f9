"""The pages on which people get in and look after their account, and those that admins have beside /admin."""

from fastapi import APIRouter, Request, Response

from cellfleet.app.api.common import Db
from cellfleet.app.dashboard.rendering import PageRoute, Visitor, add_page, page
from cellfleet.store import people

router = APIRouter(include_in_schema=False, route_class=PageRoute)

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
