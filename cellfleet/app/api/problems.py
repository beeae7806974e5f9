"""Every error leaves the API as an RFC 9457 problem."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, ValidationError
from sqlalchemy import exc
from starlette.exceptions import HTTPException

from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.ingest.estimating.runs import RebuildingError
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.ingest.receiving.topics import ID_PATTERN
from cellfleet.store.arrays import UnknownFormatError

MEDIA_TYPE = "application/problem+json"
_MOST_FAULTS_NAMED = 5

_log = logging.getLogger(__name__)


class Problem(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None, **more: Any) -> Response:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return Response(json.dumps(body | more), status, headers, MEDIA_TYPE)


def _in_words(fault: Mapping[str, Any]) -> str:
    """The commonest mistakes get words of our own, since the validator's do not name their cause."""
    if fault["type"] == "json_invalid":
        return f"the body is not valid JSON: {fault['ctx']['error']}, at character {fault['loc'][-1]}"
    if fault["loc"] == ("body",) and isinstance(fault["input"], bytes):
        return "send the body as JSON, with the header `Content-Type: application/json`"
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"].startswith(("datetime_", "timezone_")):
        message = "a time needs its date, time of day and zone, as in 2025-03-01T08:00:00Z"
    elif fault.get("ctx", {}).get("pattern") == ID_PATTERN:
        message = "an id is 1 to 64 letters, digits, _ or -"
    return f"{'.'.join(map(str, fault['loc']))}: {message}"


def _answer(request: Request, error: Exception) -> Response:
    match error:
        case HTTPException(status_code=404) if "route" not in request.scope:
            return problem(404, f"there is no route {request.url.path[:200]}; /docs lists them")
        case HTTPException():
            return problem(error.status_code, str(error.detail), error.headers)
        case RequestValidationError():
            return problem(422, "; ".join(map(_in_words, error.errors()[:_MOST_FAULTS_NAMED])))
        case ValidationError():
            return problem(422, describe(error))
        case InputError():
            return problem(422, str(error))
        case NotFoundError():
            return problem(404, str(error))
        case ConflictError():
            return problem(409, str(error))
        case UnknownFormatError():
            return problem(500, str(error))
        case RebuildingError():
            return problem(503, str(error), {"Retry-After": "2"})
        case exc.DataError():
            return problem(422, f"a value cannot be stored: {database_fault(error)}")
        case exc.IntegrityError():
            return problem(409, "the request conflicts with what is stored now; read it again and retry")
        case exc.OperationalError() | exc.TimeoutError():
            _log.warning("the database is unavailable: %s", database_fault(error))
            detail = "the database is unavailable or full; send the request again later"
            return problem(503, detail, {"Retry-After": "5"})
    return problem(500, "an internal error; it is in the server's log")


def install(app: FastAPI) -> None:
    expected = (HTTPException, RequestValidationError, ValidationError, InputError, RebuildingError)
    for kind in (
        *expected,
        UnknownFormatError,
        NotFoundError,
        ConflictError,
        exc.DataError,
        exc.IntegrityError,
        exc.OperationalError,
        exc.TimeoutError,
        Exception,
    ):
        app.add_exception_handler(kind, _answer)
