"""Refuses a query parameter that is nearly a known one. Ignoring `grades=fit` would list every grade."""

from fastapi import Request

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spelling import meant

_MOST_JUDGED = 50


async def refuse_near_misses(request: Request) -> None:
    """Other unknown parameters, such as a cache's, are let through."""
    if not request.query_params:
        return
    operation = (
        request.app.openapi()["paths"].get(request.scope["route"].path_format, {}).get(request.method.lower(), {})
    )
    known = {parameter["name"] for parameter in operation.get("parameters", ()) if parameter["in"] == "query"}
    for name in sorted(request.query_params.keys() - known)[:_MOST_JUDGED]:
        if right := meant(name.removesuffix("[]"), known - request.query_params.keys()):
            raise InputError(f"there is no parameter {name[:100]} here; did you mean {right}?")
