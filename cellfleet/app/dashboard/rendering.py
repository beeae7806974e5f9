"""Renders a page for its visitor, and serves the files that pages load."""

from collections.abc import Awaitable, Callable
from http import HTTPStatus
from importlib.metadata import distribution
from pathlib import Path
from typing import Annotated, Any, TypeAlias, get_args
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.exceptions import HTTPException

from cellfleet.app.api import auth
from cellfleet.app.services.callers import ROLES, Caller, Role
from cellfleet.app.services.people.passwords import LEAST_CHARACTERS
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.reuse.grading import NOTICE

_PLOTLY = distribution("plotly")
PLOTLY_PATH = f"/static/plotly-{_PLOTLY.version}.js"

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_files = StaticFiles(directory=Path(__file__).parent / "static")


def _visitor(request: Request) -> Caller:
    caller = auth.session_caller(request)
    if caller is None:
        wanted = request.url.path + (f"?{request.url.query}" if request.url.query else "")
        raise HTTPException(303, "sign in first", {"Location": f"/sign-in?{urlencode({'next': wanted})}"})
    request.state.visitor = caller
    return caller


Visitor: TypeAlias = Annotated[Caller, Depends(_visitor)]


class PageRoute(APIRoute):
    """Refuses a signed-in visitor with a page, where the API would answer with JSON."""

    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()

        async def handle_or_refuse(request: Request) -> Response:
            try:
                return await handle(request)
            except RequestValidationError:
                return _refusal(request, 404, "there is no such page")
            except NotFoundError as error:
                return _refusal(request, 404, str(error))
            except HTTPException as error:
                if not hasattr(request.state, "visitor"):
                    raise
                return _refusal(request, error.status_code, error.detail)

        return handle_or_refuse


def _refusal(request: Request, status: int, detail: str) -> Response:
    answer = page(request, "refused", section="", script="shell", title=HTTPStatus(status).phrase, detail=detail)
    answer.status_code = status
    return answer


def page(request: Request, name: str, **context: Any) -> Response:
    """Render templates/NAME.html, which runs static/js/pages/NAME.js."""
    visitor: Caller | None = getattr(request.state, "visitor", None)
    roles = ROLES[: ROLES.index(visitor.role) + 1] if visitor else ()
    settings = request.app.state.settings
    shared = {
        "company_sign_in": settings.oidc_issuer and settings.oidc_name,
        "sends_mail": bool(settings.smtp_url),
        "least_characters": LEAST_CHARACTERS,
        "script": f"pages/{name}",
        "path": request.url.path,
        "plotly": PLOTLY_PATH,
        "pre_screening": NOTICE,
        "chemistries": {name: name.capitalize() if "-" in name else name.upper() for name in get_args(Chemistry)},
        "visitor": visitor,
        "may": {role: role in roles for role in ROLES},
    }
    return HTMLResponse(_templates.get_template(f"{name}.html").render(shared | context))


def add_page(router: APIRouter, path: str, name: str, section: str, role: Role = "viewer", **context: object) -> None:
    """A page that needs nothing from the database. `section` is its entry in the navigation."""

    @router.get(path, name=name)
    def show(visitor: Visitor, request: Request) -> Response:
        if ROLES.index(visitor.role) < ROLES.index(role):
            raise HTTPException(403, f"this page needs the {role} role, and you have only {visitor.role}")
        return page(request, name, section=section, **context)


async def static_file(request: Request, name: str) -> Response:
    """Our own files are small and checked on each use. plotly.js is large, so its address names its version."""
    if request.url.path == PLOTLY_PATH:
        library = str(_PLOTLY.locate_file("plotly/package_data/plotly.min.js"))
        return FileResponse(library, headers={"Cache-Control": "max-age=31536000, immutable"})
    answer = await _files.get_response(name, request.scope)
    answer.headers["Cache-Control"] = "no-cache"
    return answer
