"""Puts the routes, the guards and the API's own description together."""

import importlib
import pkgutil
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import anyio
from fastapi import Depends, FastAPI, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, HTMLResponse
from sqlalchemy import Engine

from cellfleet import __version__
from cellfleet.app.api import problems, routes
from cellfleet.app.api.change_log import log_changes
from cellfleet.app.api.guards import Guards
from cellfleet.app.api.long_answers import LongAnswers
from cellfleet.app.api.parameters import refuse_near_misses
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.settings import Settings
from cellfleet.ingest.rate import RateLimit

# Fewer than the pool's 20 connections, to leave some for key checks and streamed exports.
_OPEN_TRANSACTIONS = 12
_BURST_S = 10

_DESCRIPTION = """
Charge and health of every battery cell in a vehicle fleet.

Send `Authorization: Bearer KEY`. Positive current is charge, SOC and SOH are fractions, cells count from 1,
and times are RFC 3339. Lists are paged with `cursor`. Errors are RFC 9457 problems.
A figure without enough evidence is `null`, with the reason beside it.
"""
# The page lists these first, in the order in which a new user needs them.
_FIRST_TAGS = ("packs", "telemetry", "cells", "logs", "alerts", "reuse", "cell models", "lead-acid")

_DOCS_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>cellfleet API</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<link rel="stylesheet" href="/docs/swagger-ui.css"></head>
<body><div id="api"></div>
<script src="/docs/swagger-ui-bundle.js"></script><script src="/docs/start.js"></script>
</body></html>"""
_DOCS_START = 'SwaggerUIBundle({url: "/openapi.json", dom_id: "#api", validatorUrl: null, deepLinking: true});'


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """FastAPI describes errors in a shape of its own. Ours are all problems."""
        if self.openapi_schema:
            return self.openapi_schema
        schema = super().openapi()
        shapes = schema["components"]["schemas"]
        shapes["Problem"] = problems.Problem.model_json_schema()
        for name in ("HTTPValidationError", "ValidationError"):
            shapes.pop(name, None)
        content = {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
        for operations in schema["paths"].values():
            for operation in operations.values():
                operation["responses"].pop("422", None)
                operation["responses"]["default"] = {
                    "description": "An error, with its cause.",
                    "content": content,
                }
        return schema


def create_app(engine: Engine, settings: Settings) -> FastAPI:
    app = _Api(
        title="cellfleet",
        version=__version__,
        description=_DESCRIPTION,
        openapi_tags=[{"name": name} for name in _FIRST_TAGS],
        dependencies=[Depends(refuse_near_misses), Depends(log_changes, scope="function")],
        docs_url=None,
        redoc_url=None,
    )
    app.state.engine, app.state.settings = engine, settings
    app.state.transactions = anyio.Semaphore(_OPEN_TRANSACTIONS)
    app.state.long_answers = LongAnswers()
    app.state.rate = RateLimit(settings.requests_per_s, settings.requests_per_s * _BURST_S)
    for module in pkgutil.iter_modules(routes.__path__):
        if not module.name.startswith("_"):
            app.include_router(importlib.import_module(f"{routes.__name__}.{module.name}").router)
    _add_docs_page(app)
    problems.install(app)
    app.add_middleware(GZipMiddleware, minimum_size=20_000, compresslevel=1)
    if settings.allowed_origins:
        # Only to read, and only with a key: a browser shows those pages no answer that it got with a cookie.
        origins = [origin.rstrip("/") for origin in settings.allowed_origins.replace(",", " ").split()]
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_headers=["Authorization", "Last-Event-ID"])
    app.add_middleware(Guards)
    return app


def _add_docs_page(app: FastAPI) -> None:
    """Swagger UI from an installed package, so that the page works offline."""
    assets = Path(str(distribution("swagger-ui-py").locate_file("swagger_ui/static")))

    @app.get("/docs", include_in_schema=False)
    def page() -> Response:
        return HTMLResponse(_DOCS_PAGE)

    @app.get("/docs/{name}", include_in_schema=False)
    def asset(name: str) -> Response:
        if name == "start.js":
            return Response(_DOCS_START, media_type="text/javascript")
        if name not in ("swagger-ui.css", "swagger-ui-bundle.js"):
            raise NotFoundError("such file")
        return FileResponse(assets / name, headers={"Cache-Control": "max-age=3600"})
