"""Uploading log files."""

import asyncio
import json
import logging
import tempfile
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import IdInPath, find_pack
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.log_previews import Preview, preview
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import LogSummary, open_log
from cellfleet.ingest.logs.options import dbc_text
from cellfleet.ingest.receiving.uploads import Imported, SentOptions, UploadOptions, import_log
from cellfleet.store.packs import Pack

MAX_UPLOAD_BYTES = 4_000_000_000

_LINES = "application/x-ndjson"
_READ_AT_ONCE = 2  # further uploads wait their turn, which bounds the memory that they take
_PROGRESS_PERIOD_S = 0.5
_EXAMPLE = "time_s,current_a,voltage_v,temperature_c\n1797724800,-41.5,3.912,24.5\n"
_FILE = {"schema": {"type": "string", "format": "binary"}, "example": _EXAMPLE}
_BODY: dict[str, Any] = {"requestBody": {"required": True, "content": {"application/octet-stream": _FILE}}}

Result = TypeVar("Result")
Sent = TypeVar("Sent", bound=SentOptions)
Options: TypeAlias = Annotated[SentOptions, Query()]

_log = logging.getLogger(__name__)


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.log_readers = ThreadPoolExecutor(_READ_AT_ONCE, "upload")
    yield
    app.state.log_readers.shutdown(wait=False, cancel_futures=True)


router = APIRouter(prefix="/v1", tags=["logs"], lifespan=_lifespan)


@router.post(
    "/packs/{id}/logs", response_model=Imported, openapi_extra=_BODY, responses={200: {"content": {_LINES: {}}}}
)
async def upload_log(
    caller: Operator, pack_id: IdInPath, options: Annotated[UploadOptions, Query()], request: Request
) -> Response | Imported:
    """The body is the file itself, in any format that `cellfleet inspect` reads. Sending it twice is harmless.

    With `Accept: application/x-ndjson` the answer is a line `{"progress": 0.4}` twice a second, and then
    `{"result": ...}` or `{"error": ...}`.
    """
    pack = await run_in_threadpool(_find, request, caller, pack_id)
    state = {"progress": 0.0}

    def work(path: Path, options: UploadOptions) -> Imported:
        engine = request.app.state.engine
        return import_log(engine, pack, path, options, caller.name, lambda done: state.update(progress=done))

    job = await _receive_and_start(request, options, work)
    if _LINES not in request.headers.get("accept", ""):
        return await job
    # Compression and proxies would hold the lines back.
    headers = {"Content-Encoding": "identity", "X-Accel-Buffering": "no"}
    return StreamingResponse(_report(job, state), headers=headers, media_type=_LINES)


@router.post("/log-inspections", openapi_extra=_BODY)
async def inspect_log(_: Operator, options: Options, request: Request) -> LogSummary:
    """What would be understood of a file, and what skipped. Nothing is stored."""

    def inspect(path: Path, options: SentOptions) -> LogSummary:
        with open_log(path, options) as log:
            log.place_on_clock(options.name)
            return log.summary

    return await (await _receive_and_start(request, options, inspect))


@router.post("/log-previews", openapi_extra=_BODY)
async def preview_log(_: Operator, options: Options, request: Request) -> Preview:
    """An inspection, with the chemistry that the file shows and an outline of its readings. Nothing is stored."""
    return await (await _receive_and_start(request, options, preview))


def _find(request: Request, caller: Caller, pack_id: str) -> Pack:
    """By a connection of its own, since the request's would be held for the whole upload."""
    with request.app.state.engine.connect() as connection:
        return find_pack(caller, pack_id, connection)


async def _receive_and_start(
    request: Request, options: Sent, work: Callable[[Path, Sent], Result]
) -> asyncio.Future[Result]:
    """Write the body to disk, then start the work on it. The file goes when the work ends."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "send the file itself as the body, as `curl --data-binary @FILE` does, not a form")
    request.state.max_body_bytes = MAX_UPLOAD_BYTES
    folder = tempfile.TemporaryDirectory(prefix="cellfleet-upload-")
    try:
        if dbc := await _save(request, path := Path(folder.name, "log"), options.dbc_bytes):
            options = options.model_copy(update={"dbc": dbc_text(dbc) + "\n"})
    except BaseException:
        folder.cleanup()
        raise
    job = request.app.state.log_readers.submit(work, path, options)
    job.add_done_callback(lambda _: folder.cleanup())
    return asyncio.wrap_future(job)


async def _save(request: Request, path: Path, dbc_bytes: int) -> bytes:
    """Returns the DBC that comes before the log, since no URL could hold one."""
    dbc = bytearray()
    try:
        with path.open("wb") as file:
            async for chunk in request.stream():
                missing = dbc_bytes - len(dbc)
                dbc += chunk[:missing]
                await run_in_threadpool(file.write, chunk[missing:])
    except ClientDisconnect:
        raise InputError("the upload was cut short") from None
    except OSError as error:
        raise HTTPException(507, f"the server cannot keep the upload: {error.strerror}") from None
    if len(dbc) < dbc_bytes:
        raise InputError(f"dbc_bytes is {dbc_bytes:,}, but the whole body has only {len(dbc):,}")
    return bytes(dbc)


async def _report(job: asyncio.Future[Imported], state: dict[str, float]) -> AsyncIterator[str]:
    while not job.done():
        yield json.dumps(state) + "\n"
        await asyncio.wait([job], timeout=_PROGRESS_PERIOD_S)
    try:
        last: dict[str, Any] = {"result": job.result().model_dump(mode="json")}
    except InputError as error:
        last = {"error": str(error)}
    except Exception:
        _log.exception("an upload failed")
        last = {"error": "the server failed part of the way; the cause is in its log. Sending it again is harmless"}
    yield json.dumps(last) + "\n"
