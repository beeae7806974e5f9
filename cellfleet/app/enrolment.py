"""How the commands that publish get a pack's MQTT credential: from a file, or by enrolling it over REST."""

import hashlib
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from pydantic import AliasChoices, AliasPath, BaseModel, Field, ValidationError

from cellfleet.estimators.errors import InputError, describe
from cellfleet.estimators.models import CellModel, builtin_model
from cellfleet.estimators.spec import PackSpec
from cellfleet.ingest.mqtt import Broker

_MAX_CREDENTIAL_BYTES = 100_000
_TIMEOUT_S = 60
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def _bare_or_nested(name: str) -> Any:
    return Field(validation_alias=AliasChoices(name, AliasPath("mqtt", name)), repr=False)


class Credential(BaseModel):
    """The answer of `POST /v1/packs`, whole or just its `mqtt` part."""

    username: str | None = _bare_or_nested("username")
    password: str | None = _bare_or_nested("password")
    topic: str = _bare_or_nested("topic")


def read_credential(path: Path) -> Credential:
    with path.open("rb") as file:
        text = file.read(_MAX_CREDENTIAL_BYTES)
    try:
        return Credential.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        raise InputError(f"{path} is not the answer of POST /v1/packs: {describe(error)}") from None


@dataclass(frozen=True, slots=True)
class NewPack:
    id: str
    fleet: str
    model: CellModel
    spec: PackSpec
    vehicle: str | None = None


class Enroller:
    """A client of the REST API, with the key in `CELLFLEET_ADMIN_KEY`."""

    def __init__(self, url: str, broker: Broker) -> None:
        key = os.environ.get("CELLFLEET_ADMIN_KEY", "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InputError("set CELLFLEET_ADMIN_KEY to enrol packs, or give a pack's --credential")
        try:
            host = httpx.URL(url).host
        except httpx.InvalidURL as error:
            raise InputError(f"the API's URL is not valid: {error}") from None
        self._client = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {key}"},
            verify=_trust(host, broker),
            timeout=_TIMEOUT_S,
            trust_env=host not in _LOOPBACK,  # a proxy cannot reach this machine, and should not see the key
        )

    def close(self) -> None:
        self._client.close()

    def exists(self, pack_id: str) -> bool:
        return self._request("GET", f"/v1/packs/{pack_id}", tolerate=404).is_success

    def enrol(self, pack: NewPack) -> Credential:
        body = {"id": pack.id, "fleet": pack.fleet, "vehicle": pack.vehicle, "model": self._name(pack.model)}
        body |= pack.spec.model_dump(exclude_defaults=True)
        return Credential.model_validate_json(self._request("POST", "/v1/packs", json=body).content)

    def rotate(self, pack_id: str) -> Credential:
        return Credential.model_validate_json(self._request("POST", f"/v1/packs/{pack_id}/credential").content)

    def _name(self, model: CellModel) -> str:
        """A model from a file is uploaded under a name made from its content, so it replaces no other."""
        if model == builtin_model(model.chemistry):
            return model.chemistry
        name = f"{model.chemistry}-{hashlib.sha256(model.model_dump_json().encode()).hexdigest()[:12]}"
        self._request("PUT", f"/v1/models/{name}", json=model.model_dump(mode="json"))
        return name

    def _request(self, method: str, path: str, json: Any = None, tolerate: int = 0) -> httpx.Response:
        try:
            answer = self._client.request(method, path, json=json)
        except httpx.HTTPError as error:
            address = self._client.base_url.copy_with(userinfo=b"")
            raise InputError(f"the API at {address} cannot be reached ({error}): set --url") from None
        if answer.is_success or answer.status_code == tolerate:
            return answer
        is_problem = "problem+json" in answer.headers.get("content-type", "")
        detail = answer.json().get("detail") if is_problem else answer.reason_phrase
        raise InputError(f"{method} {path} answered {answer.status_code}: {detail}")


def _trust(host: str, broker: Broker) -> ssl.SSLContext:
    """An API on the broker's host is trusted as the broker is. Any other, as the system trusts it."""
    if host != broker.host:
        return ssl.create_default_context()
    context = ssl.create_default_context(cafile=broker.ca_file)
    context.check_hostname = broker.check_name
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
