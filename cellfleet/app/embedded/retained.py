"""Has NATS keep retained messages without waiting for the disk.

Devices retain every reading. Syncing each one holds its sender up, and spreads what was read together over seconds.
cellfleet reads no retained message, so a crash may lose them. NATS takes this setting only as a stream is made, and
makes its own at the first connection. So a server that no vehicle can reach makes the stream beforehand.
"""

import json
import logging
import secrets
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from cellfleet.app.embedded.files import write_private
from cellfleet.app.embedded.nats_requests import STREAMS_USER, NatsRequests
from cellfleet.app.embedded.supervisor import Child

_STREAM = {"name": "$MQTT_rmsgs", "subjects": ["$MQTT.rmsgs.>"], "max_msgs_per_subject": 1, "persist_mode": "async"}
_IN_STORE = Path("jetstream/$G/streams/$MQTT_rmsgs")
_LONGEST_START_S = 20

_log = logging.getLogger(__name__)


def stop_syncing(binary: str | Path, store: Path) -> None:
    """Call it while the store's own server is stopped. A cluster cannot do this."""
    with suppress(FileNotFoundError):
        if b'"persist_mode":"async"' in (store / _IN_STORE / "meta.inf").read_bytes():
            return
    try:
        with TemporaryDirectory(dir=store) as scratch:
            _make_stream(binary, Path(scratch))
            shutil.rmtree(store / _IN_STORE, ignore_errors=True)
            (store / _IN_STORE).parent.mkdir(parents=True, exist_ok=True)
            (scratch / _IN_STORE).rename(store / _IN_STORE)
    except OSError as error:
        _log.warning("retained messages are synced to disk, which limits how many devices are heard: %s", error)


def _make_stream(binary: str | Path, folder: Path) -> None:
    password = secrets.token_hex(16)
    config = {
        "listen": "127.0.0.1:-1",
        "ports_file_dir": str(folder),
        "jetstream": {"store_dir": str(folder), "sync_interval": "always"},
        "authorization": {"user": STREAMS_USER, "password": password},
    }
    write_private(folder / "nats.conf", json.dumps(config, ensure_ascii=False))
    child = Child("nats", [binary, "-c", folder / "nats.conf"], pipe=subprocess.DEVNULL)
    child.start()
    assert child.process
    with child.process as server:
        try:
            NatsRequests(_port(server, folder), password).create_stream(_STREAM)
        finally:
            server.terminate()


def _port(server: subprocess.Popen[bytes], folder: Path) -> int:
    deadline_s = time.monotonic() + _LONGEST_START_S
    while server.poll() is None and time.monotonic() < deadline_s:
        for file in folder.glob("*.ports"):
            with suppress(ValueError):  # it is still being written
                return int(json.loads(file.read_bytes())["nats"][0].rpartition(":")[2])
        time.sleep(0.01)
    raise ConnectionError("NATS did not start")
