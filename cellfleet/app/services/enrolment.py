"""A pack as the commands enrol it, and the MQTT credential that comes back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import AliasChoices, AliasPath, BaseModel, Field, ValidationError

from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.spec import PackSpec

if TYPE_CHECKING:
    from cellfleet.estimators.chemistries import CellModel

_MAX_CREDENTIAL_BYTES = 100_000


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
    model: "CellModel | None"  # None: it is to be found from the data
    spec: PackSpec
    vehicle: str | None = None
    type: str | None = None
    service: dict[str, Any] = field(default_factory=dict)  # its age and warranty, as the API names them
