"""Thousands of vehicles from one thread, cheaply enough to share two cores with the backend."""

import selectors
import socket
import struct
import time
from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.compression import zstd
from cellfleet.estimators.core.samples import Samples
from cellfleet.ingest.formats.frames import encode_frame
from cellfleet.store.arrays import compress
from cellfleet.vehicle.fleet import Life, SimulatedPack
from cellfleet.vehicle.plant import PackDesign, Routine, Sensors
from tests.servers import DAY_S

CELLS = 96
CAPACITY_AH = 60.0
_HEADER_BYTES, _ORIGIN_AT = 7, 8  # of a packed frame, and of the first time within its body


def driving(seconds, seed, probes=None):
    """Simulated 1 Hz samples of a 96-cell car on the road and at the charger, with its parked hours cut out.

    A charge is squeezed to a thirtieth of its time. So the cells' estimates are no truth, and they stray further apart
    than a real pack's, which makes them harder to store.
    """
    design = PackDesign("nmc", CELLS, CAPACITY_AH, soh_c=(0.85, 0.95), sensors=Sensors(sample_s=1, probes=probes))
    life = Life(SimulatedPack("car", "car", design, Routine(trip_s=3000, awake_s=60), seed=seed), DAY_S)
    parts, day = [], 0
    while sum(map(len, parts)) < seconds:
        day += 1
        parts.append(life.until(DAY_S + day * 86_400).samples)
    names = ("current_a", "voltage_v", "temperature_c")
    readings = (np.concatenate([getattr(part, name) for part in parts])[:seconds] for name in names)
    return Samples(np.arange(float(seconds)), *readings)


class Frames:
    """A log cut into packed frames that can be dated anew without encoding them again."""

    def __init__(self, samples, rows):
        packed = (encode_frame(samples[row : row + rows]) for row in range(0, len(samples), rows))
        self._frames = [(frame[:_HEADER_BYTES], zstd.decompress(frame[_HEADER_BYTES:])) for frame in packed]

    def __len__(self):
        return len(self._frames)

    def dated(self, number, first_s):
        header, body = self._frames[number]
        body = bytearray(body)
        struct.pack_into("<q", body, _ORIGIN_AT, round(first_s * 1000))
        return header + compress(bytes(body), readings=True)


def _text(text):
    return struct.pack(">H", len(text)) + text.encode()


def _packet(kind, body):
    size, length = len(body), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return bytes([kind]) + length + bytes([size]) + body


@dataclass
class _Connection:
    socket: socket.socket
    topic: bytes
    sent: int = 0


class Vehicles:
    """Each has its own MQTT connection and credential, publishes at QoS 1, and is sent its receipts."""

    def __init__(self, port, packs):
        self._selector, self._connections, self.receipts = selectors.DefaultSelector(), [], 0
        for pack in packs:
            login, connected = pack["mqtt"], socket.create_connection(("127.0.0.1", port), timeout=60)
            hello = _text("MQTT") + b"\x04\xc2\x00\x00" + _text(pack["id"])
            connected.sendall(_packet(0x10, hello + _text(login["username"]) + _text(login["password"])))
            assert connected.recv(4) == b"\x20\x02\x00\x00", "the broker refused a vehicle"
            connected.sendall(_packet(0x82, b"\x00\x01" + _text(login["receipts_topic"]) + b"\x00"))
            assert connected.recv(5)[0] == 0x90
            self._selector.register(connected, selectors.EVENT_READ)
            self._connections.append(_Connection(connected, _text(login["topic"])))

    def publish(self, vehicle, payload):
        connection = self._connections[vehicle]
        connection.sent += 1
        message_id = struct.pack(">H", connection.sent % 65_535 + 1)
        connection.socket.sendall(_packet(0x32, connection.topic + message_id + payload))

    def listen(self, seconds):
        """Sleep, and then take what the broker has sent."""
        time.sleep(max(0.0, seconds))
        for key, _ in self._selector.select(0):
            received = key.fileobj.recv(1 << 20)
            assert received, "the broker dropped a vehicle"
            self.receipts += received.count(b'"stored"')

    def close(self):
        for connection in self._connections:
            connection.socket.close()
