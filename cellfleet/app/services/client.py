"""How the commands talk to the REST API, with the key in `CELLFLEET_ADMIN_KEY`."""

import hashlib
import json
import os
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Self

import httpx

from cellfleet.app.services.enrolment import Credential, NewPack
from cellfleet.estimators.chemistries import CellModel, builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.mqtt import Broker

_TIMEOUT_S = 60
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_CHUNK_BYTES = 1 << 20
_SENDING_SHARE = 0.3  # of an upload's progress; the rest is the server's


class Client:
    def __init__(self, url: str, ca_file: Path | None = None, check_name: bool = True) -> None:
        key = os.environ.get("CELLFLEET_ADMIN_KEY", "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InputError(
                "set CELLFLEET_ADMIN_KEY to an API key; the server's own is in the file admin-key in its data folder"
            )
        trust = ssl.create_default_context(cafile=ca_file)
        trust.check_hostname = check_name
        trust.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        self._http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {key}"},
            verify=trust,
            timeout=_TIMEOUT_S,
            trust_env=_host(url) not in _LOOPBACK,  # a proxy cannot reach this machine, and should not see the key
        )

    @classmethod
    def beside(cls, url: str, broker: Broker) -> Self:
        """An API on the broker's host is trusted as the broker is. Any other, as the system trusts it."""
        return cls(url, broker.ca_file, broker.check_name) if _host(url) == broker.host else cls(url)

    def close(self) -> None:
        self._http.close()

    def call(self, method: str, route: str, body: Any = None) -> Any:
        """JSON in and out. An empty answer gives None."""
        return json.loads(self._send(method, route, body) or "null")

    def exists(self, pack_id: str) -> bool:
        with self._stream("GET", f"/v1/packs/{pack_id}", tolerate=404) as answer:
            return answer.is_success

    def enrol(self, pack: NewPack) -> Credential:
        body = {"id": pack.id, "fleet": pack.fleet, "vehicle": pack.vehicle, "model": self._name(pack.model)}
        body |= {"type": pack.type} if pack.type else {}
        body |= pack.spec.model_dump(exclude_defaults=True) | pack.service
        return Credential.model_validate_json(self._send("POST", "/v1/packs", body))

    def rotate(self, pack_id: str) -> Credential:
        return Credential.model_validate_json(self._send("POST", f"/v1/packs/{pack_id}/credential"))

    def upload(self, pack_id: str, path: Path, query: dict[str, Any], progress: Callable[[float], None]) -> Any:
        """Returns the route's result."""
        size, route = path.stat().st_size, f"/v1/packs/{pack_id}/logs"
        headers = {"Accept": "application/x-ndjson"} | ({"Content-Length": str(size)} if size else {})
        body = _chunks(path, lambda sent: progress(_SENDING_SHARE * min(1, sent / max(1, size))))
        with self._stream("POST", route, params=query, headers=headers, content=body) as answer:
            for message in map(json.loads, answer.iter_lines()):
                if "result" in message:
                    return message["result"]
                if "error" in message:
                    raise InputError(f"{path}: {message['error']}")
                progress(_SENDING_SHARE + (1 - _SENDING_SHARE) * message["progress"])
        raise InputError(f"{path}: the server stopped before it had finished; importing again is harmless")

    def download(self, route: str, query: dict[str, Any], file: BinaryIO) -> None:
        # A large Parquet file is silent until the server has put it together.
        with self._stream("GET", route, params=query, timeout=httpx.Timeout(_TIMEOUT_S, read=3600)) as answer:
            file.writelines(answer.iter_bytes())

    def _name(self, model: CellModel | None) -> str:
        """A model from a file is uploaded under a name made from its content, so it replaces no other."""
        if model is None:
            return "auto"
        if model == builtin_model(model.chemistry):
            return model.chemistry
        name = f"{model.chemistry}-{hashlib.sha256(model.model_dump_json().encode()).hexdigest()[:12]}"
        self._send("PUT", f"/v1/models/{name}", model.model_dump(mode="json"))
        return name

    def _send(self, method: str, route: str, body: Any = None) -> bytes:
        with self._stream(method, route, json=body) as answer:
            return answer.read()

    @contextmanager
    def _stream(self, method: str, route: str, tolerate: int = 0, **arguments: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, route, **arguments) as answer:
                if not (answer.is_success or answer.status_code == tolerate):
                    answer.read()
                    is_problem = "problem+json" in answer.headers.get("content-type", "")
                    detail = answer.json().get("detail") if is_problem else answer.reason_phrase
                    raise InputError(f"the API answered {answer.status_code}: {detail}")
                yield answer
        except httpx.HTTPError as error:
            address = self._http.base_url.copy_with(userinfo=b"")
            raise InputError(f"the connection to the API at {address} failed ({error}): check --url") from None


def _host(url: str) -> str:
    try:
        address = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise InputError(f"the API's URL is not valid: {error}") from None
    if address.scheme not in ("http", "https"):
        raise InputError("the API's URL must start with http:// or https://")
    return address.host


def _chunks(path: Path, on_sent: Callable[[int], None]) -> Iterator[bytes]:
    sent = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk
            on_sent(sent := sent + len(chunk))
