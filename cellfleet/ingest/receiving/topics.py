"""MQTT topics, and the receipts with which the backend answers frames."""

import hashlib
from typing import Literal, TypeAlias

from pydantic import BaseModel, TypeAdapter

# Other characters mean something in MQTT topics, NATS subjects or broker settings.
ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"

Status: TypeAlias = Literal["stored", "set_aside", "throttled"]


def telemetry_topic(fleet: str, pack: str) -> str:
    return f"cellfleet/v1/{fleet}/{pack}/telemetry"


def receipts_topic(telemetry: str) -> str:
    """The topic on which frames sent to the topic `telemetry` are answered."""
    return telemetry.removesuffix("telemetry") + "receipts"


def gateway_filter(pack: str) -> str:
    """Where a GB/T 32960 gateway republishes what a vehicle sent it."""
    return f"gbt32960/{pack}/upstream/+"


# All that the backend may subscribe to.
RECEIVED = [telemetry_topic("+", "+"), gateway_filter("+")]


def frame_id(payload: bytes) -> str:
    """What a receipt calls a frame: the first 16 bytes of the SHA-256 of its payload, in hex."""
    return hashlib.sha256(payload).hexdigest()[:32]


class Receipt(BaseModel):
    """`stored` and `set_aside` frames are committed and may be freed. Send a `throttled` one again later."""

    frame: str
    status: Status
    reason: str | None = None


# One message on the receipts topic, at QoS 0. A frame sent again is answered again.
RECEIPTS = TypeAdapter(list[Receipt])
