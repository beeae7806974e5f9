"""The sources that cellfleet knows, trying a mapping, and a pack's own device."""

from typing import Annotated, Any

from fastapi import APIRouter, Request
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api import credentials
from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Page, PathPack, example
from cellfleet.app.api.device_shapes import Choice, ShownDevice, shown_device
from cellfleet.app.services.devices import connect_device, reading_notes
from cellfleet.ingest.formats.devices.messages import MAX_MESSAGE_BYTES, Explained, Reader
from cellfleet.ingest.formats.devices.presets import SOURCES, mapping_of, source_named
from cellfleet.ingest.receiving import topics
from cellfleet.store import devices, packs
from cellfleet.store.packs import Pack

router = APIRouter(prefix="/v1", tags=["devices"])


class ShownSource(BaseModel):
    id: str
    title: str
    mapping: dict[str, Any] = Field(description="Its preset, as a start for your own.")
    topic: str = Field(description="Of an example.")
    payload: str


class Trial(Choice):
    model_config = ConfigDict(
        json_schema_extra=example({"source": "ovms", "topic": "metric/v/b/current", "payload": "41.5"})
    )

    topic: Annotated[str, Field(max_length=1000, description="With or without the prefix.")] = ""
    payload: Annotated[str, Field(max_length=MAX_MESSAGE_BYTES)]


class Followed(BaseModel):
    device: str = Field(description="The pack's own id, or a feed's or another pack's.")
    name: str = Field(description="What that calls the battery. Empty if it has only one.")


class Connection(BaseModel):
    device: ShownDevice | None = Field(description="The pack's own, if it has one.")
    follows: Followed | None = Field(description="Whose readings it gets, once any have come.")
    others_waiting: int = Field(description="Further batteries of its own device, which wait to be adopted.")


@router.get("/sources")
def list_sources(_: Viewer) -> Page[ShownSource]:
    items = [
        ShownSource(
            id=name,
            title=source.title,
            mapping=mapping_of(name).model_dump(exclude_defaults=True),
            topic=source.example[0],
            payload=source.example[1],
        )
        for name, source in SOURCES.items()
    ]
    return Page(items=items)


@router.post("/message-trials")
def try_message(_: Operator, trial: Trial) -> Explained:
    """What a source or a mapping makes of a pasted message. Nothing is stored."""
    reader = Reader(trial.mapping or mapping_of(source_named(trial.source)))
    has_prefix = trial.topic.startswith(("cellfleet/", topics.HOST_NAME_START))
    topic = topics.split_prefix(trial.topic)[1] if has_prefix else trial.topic
    return reader.explain(topic, trial.payload.encode(errors="replace"))


def _connection(db: Db, request: Request, pack: Pack) -> Connection:
    own, named = devices.get(db, pack.id), devices.named_for(db, pack.id)
    follows = next((Followed(device=each.device_id, name=each.name) for each in named if each.pack_id == pack.id), None)
    shown = shown_device(db, request, own) if own else None
    if shown and (follows is None or follows.device == pack.id):
        shown.notes += reading_notes(pack, shown.messages, follows.name if follows else None)
    others = sum(each.pack_id is None and not each.ignored for each in named)
    return Connection(device=shown, follows=follows, others_waiting=others)


@router.get("/packs/{id}/device")
def get_device(pack: PathPack, request: Request, db: Db) -> Connection:
    """What to type into the pack's device, its recent messages, and what was made of them."""
    return _connection(db, request, pack)


@router.put("/packs/{id}/device")
def set_device(_: Operator, pack: PathPack, choice: Choice, request: Request, db: Db) -> Connection:
    """It holds for messages from now on. The device logs in with the pack's credential."""
    connect_device(db, packs.hold(db, pack), choice.source, choice.mapping)
    answer = _connection(db, request, pack)
    credentials.commit_and_apply(db, pack.id)
    return answer


@router.delete("/packs/{id}/device", status_code=204)
def remove_device(_: Operator, pack: PathPack, db: Db) -> None:
    """The pack keeps its samples. Those of the device's batteries that wait to be adopted are deleted."""
    devices.delete(db, pack.id)
    credentials.commit_and_apply(db, pack.id)
