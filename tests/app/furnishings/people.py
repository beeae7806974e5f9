from tests.app.furnished import FLEET, MARK
from tests.app.stand_ins import invite

OPEN_ROUTES = {
    *(("post", f"/v1/sign-in{end}") for end in ("", "/invitation", "/password", "/forgotten", "/oidc")),
    ("get", "/sign-in/oidc"),
    ("get", "/welcome"),
}
VIEWERS_MAY_CHANGE = {("put", "/v1/session/password")}
PAGE_ROLES = {"/admin/notifications": "admin", "/admin/changes": "admin", "/admin/dashboards": "admin"}
QUERIES = {("get", "/v1/stream"): {"duration_s": 0}}
HEADERS = {("get", "/v1/stream"): {"Last-Event-ID": "0"}}


def furnish(backend, _):
    return {"/v1/people/": {"id": invite(backend, f"{MARK}@fleet.example", fleets=[FLEET], name=MARK)["id"]}}
