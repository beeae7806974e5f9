"""Sends files to the REST API and fetches them from it, for `cellfleet import` and `cellfleet export`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import httpx

from cellfleet.app.enrolment import Enroller
from cellfleet.estimators.errors import InputError
from cellfleet.ingest.logs import LogOptions
from cellfleet.ingest.mqtt import Broker

_CHUNK_BYTES = 1 << 20
_SENDING_SHARE = 0.3  # of the progress; the rest is the server's


class Transfers(Enroller):
    def __init__(self, url: str, ca_file: Path | None) -> None:
        try:
            host = httpx.URL(url).host
        except httpx.InvalidURL as error:
            raise InputError(f"the API's URL is not valid: {error}") from None
        super().__init__(url, Broker(host, 0, ca_file=ca_file))  # no broker is used; this says whom to trust

    def upload(self, pack_id: str, path: Path, options: LogOptions, progress: Callable[[float], None]) -> Any:
        """Returns the route's result."""
        query = options.model_dump(mode="json", exclude_none=True)
        with path.open("rb") as file:
            size = path.stat().st_size
            headers = {"Accept": "application/x-ndjson"} | ({"Content-Length": str(size)} if size else {})
            body = _chunks(file, lambda sent: progress(_SENDING_SHARE * min(1, sent / max(1, size))))
            with self._stream(
                "POST", f"/v1/packs/{pack_id}/logs", params=query, headers=headers, content=body
            ) as answer:
                for message in map(json.loads, answer.iter_lines()):
                    if "result" in message:
                        return message["result"]
                    if "error" in message:
                        raise InputError(f"{path}: {message['error']}")
                    progress(_SENDING_SHARE + (1 - _SENDING_SHARE) * message["progress"])
        raise InputError(f"{path}: the server stopped before it had finished; importing again is harmless")

    def download(self, route: str, query: dict[str, Any], file: BinaryIO) -> None:
        # A large Parquet file is silent until the server has put it together.
        with self._stream("GET", route, params=query, timeout=httpx.Timeout(60, read=3600)) as answer:
            file.writelines(answer.iter_bytes())

    @contextmanager
    def _stream(self, method: str, route: str, **arguments: Any) -> Iterator[httpx.Response]:
        try:
            with self._client.stream(method, route, **arguments) as answer:
                if not answer.is_success:
                    answer.read()
                    is_problem = "problem+json" in answer.headers.get("content-type", "")
                    raise InputError(
                        answer.json()["detail"] if is_problem else f"{route} answered {answer.status_code}"
                    )
                yield answer
        except httpx.HTTPError as error:
            raise InputError(f"the connection to the API failed ({error}): check --url, and try again") from None


def _chunks(file: BinaryIO, on_sent: Callable[[int], None]) -> Iterator[bytes]:
    sent = 0
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk
        on_sent(sent := sent + len(chunk))
