"""MQTT topics, and the receipts with which the backend answers frames."""

import hashlib
import re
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


# The translator's bundles travel as the frames of a pack that cannot exist, so a fleet's receiver gets them too.
BUNDLES = "~devices"

HOST_NAME_START, _LONGEST_HOST_NAME = "cf-", 31  # an ESP32 takes no longer one


def device_prefix(pack: str, is_host_name: bool) -> str:
    if not is_host_name:
        return f"cellfleet/device/{pack}"
    if re.fullmatch("[a-z0-9]+(-[a-z0-9]+)*", pack) and len(HOST_NAME_START + pack) <= _LONGEST_HOST_NAME:
        return HOST_NAME_START + pack
    # No id that stands as it is has two hyphens in a row.
    return f"{HOST_NAME_START}{re.sub('[^a-z0-9]', '', pack.lower())[:14]}--{frame_id(pack.encode())[:12]}"


def feed_prefix(name: str) -> str:
    return f"cellfleet/feed/{name}"


def split_prefix(topic: str) -> tuple[str, str]:
    """A device's prefix, and its own topic after that."""
    levels = 3 if topic.startswith("cellfleet/") else 1
    parts = topic.split("/", levels)
    return "/".join(parts[:levels]), "".join(parts[levels:]).lstrip("/")


# The last is for the devices whose prefix is their host name.
FROM_DEVICES = [f"{device_prefix('+', False)}/#", f"{feed_prefix('+')}/#", "+/+"]
# All that the backend may subscribe to.
RECEIVED = [telemetry_topic("+", "+"), gateway_filter("+"), *FROM_DEVICES]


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
