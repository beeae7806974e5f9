"""What was made of devices' messages, on its way to a receiver. Taking a bundle twice changes nothing."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from cellfleet.ingest.formats.devices.messages import Explained


class _WithBytes(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class DeviceFrame(_WithBytes):
    device: str
    battery: str
    payload: bytes  # packed, and only as wide as the cells that were heard of


class Heard(BaseModel):
    device: str
    time_ms: int
    messages: list[Explained]


class Bundle(_WithBytes):
    version: Literal[1] = 1
    frames: list[DeviceFrame] = []
    heard: list[Heard] = []
