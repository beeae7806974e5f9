"""Signing in through OpenID Connect: the way out to the provider, and the way back."""

import re
import secrets
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import BaseModel, Field

from cellfleet.app.api import auth
from cellfleet.app.api.change_log import Change
from cellfleet.app.dashboard.rendering import page
from cellfleet.app.services.people import oidc
from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.spec import Checked

_FLOW_S = 15 * 60

router = APIRouter(tags=["people"])


class Departure(Checked):
    next: str = Field("/", max_length=1000, description="The page of this site to come back to.")
    token: str | None = Field(None, max_length=200, description="An invitation's, to accept it this way.")


class Redirect(BaseModel):
    url: str


def _flow_cookie(request: Request) -> str:
    return f"{auth.session_cookie(request)}_oidc"


def _own_page(path: str) -> str:
    return path if re.fullmatch(r"/(?![/\\])[!-~]*", path) else "/"


@router.post("/v1/sign-in/oidc", dependencies=[Depends(auth.refuse_other_sites)])
def start_company_sign_in(departure: Departure, request: Request, response: Response) -> Redirect:
    """Send the browser to the answer's `url`."""
    settings: Settings = request.app.state.settings
    if not settings.oidc_issuer:
        raise ConflictError("this server has no company sign-in; CELLFLEET_OIDC_ISSUER sets one up")
    secret = secrets.token_hex(32)
    try:
        url = oidc.authorization_url(settings, secret)
    except oidc.RefusedError as error:
        raise HTTPException(502, str(error)) from None
    flow = {"secret": secret, "next": _own_page(departure.next), "token": departure.token or ""}
    auth.set_cookie(request, response, _flow_cookie(request), urlencode(flow), _FLOW_S)
    return Redirect(url=url)


@router.get(oidc.CALLBACK_PATH, include_in_schema=False)
def sign_in_through_company(request: Request, state: str = "", code: str = "") -> Response:
    """It holds no connection to the database while the provider takes its time."""
    settings: Settings = request.app.state.settings
    flow = dict(parse_qsl(request.cookies.get(_flow_cookie(request), "")))
    answer: Response = RedirectResponse(_own_page(flow.get("next", "/")), 303)
    try:
        if not (settings.oidc_issuer and "secret" in flow):
            raise oidc.RefusedError("this sign-in took too long, or was started at another address; try again")
        if not code:
            raise oidc.RefusedError("your company's sign-in was cancelled, or did not let you in")
        identity = oidc.identify(settings, flow["secret"], state, code)
        with request.app.state.engine.begin() as connection:
            person = oidc.admit(connection, identity, flow.get("token"))
            auth.open_session(request, answer, connection, auth.as_caller(person))
            Change(request).write(connection)
    except oidc.RefusedError as error:
        answer = page(request, "sign_in", has_people=True, problem=str(error))
        answer.status_code = 403
    answer.delete_cookie(_flow_cookie(request))
    return answer
