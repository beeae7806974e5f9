"""The shapes in which the API takes and gives devices and feeds."""

from datetime import datetime

from fastapi import Request
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection

from cellfleet.app.api import credentials
from cellfleet.app.api.common import Id, example
from cellfleet.app.api.pack_shapes import MAPPING, SOURCE
from cellfleet.app.services import devices as service
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.spec import Checked
from cellfleet.ingest.formats.devices.mapping import Mapping
from cellfleet.ingest.formats.devices.messages import Explained
from cellfleet.ingest.formats.devices.presets import SOURCES
from cellfleet.store import devices
from cellfleet.store.devices import Device


class Choice(Checked):
    model_config = ConfigDict(json_schema_extra=example({"source": "ovms"}))

    source: Id | None = Field(None, description=SOURCE)
    mapping: Mapping | None = Field(None, description=MAPPING)


class ShownDevice(BaseModel):
    id: str = Field(description="Also its MQTT user name.")
    fleet: str
    source: str
    mapping: Mapping | None = Field(description="Null: the source's preset.")
    topic_prefix: str
    advice: str
    settings: str = Field(description=f"What to type into it, with {service.PASSWORD_MARK} for the password.")
    notes: list[str] = Field(description="What may stand in its way.")
    heard_at: datetime | None = Field(description="Kept up each second for two minutes, and then every five minutes.")
    messages: list[Explained] = Field(description="The last on each of some topics, as of then.")


def shown_device(db: Connection, request: Request, device: Device) -> ShownDevice:
    settings, host = request.app.state.settings, request.url.hostname or ""
    place = service.broker_place(settings, host, credentials.is_users_own_broker(db))
    heard_ms, messages = devices.heard(db, device.id)
    return ShownDevice(
        id=device.id,
        fleet=device.fleet_id,
        source=device.source,
        mapping=Mapping.model_validate_json(device.mapping) if device.mapping else None,
        topic_prefix=device.prefix,
        advice=SOURCES[device.source].advice,
        settings=service.settings_text(device, place),
        notes=[] if heard_ms else service.setup_notes(device, place),
        heard_at=moment(heard_ms / 1000) if heard_ms else None,
        messages=messages,
    )
