"""Issuing a pack's MQTT credential, and waiting until the brokers honour the change."""

import secrets
import time

from pydantic import BaseModel
from sqlalchemy import Connection

from cellfleet.app.embedded.broker_config import password_hashes
from cellfleet.ingest.receiving.topics import receipts_topic, telemetry_topic
from cellfleet.store import packs, services
from cellfleet.store.packs import Pack

_LONGEST_WAIT_S = 20


class Credential(BaseModel):
    """Shown once: only a hash of the password is kept."""

    username: str
    password: str
    topic: str
    receipts_topic: str


def issue(db: Connection, pack: Pack) -> Credential:
    password, topic = secrets.token_hex(20), telemetry_topic(pack.fleet_id, pack.id)
    packs.set_password_hashes(db, pack.id, password_hashes(password))
    return Credential(username=pack.id, password=password, topic=topic, receipts_topic=receipts_topic(topic))


def commit_and_apply(db: Connection) -> None:
    """Commit, then wait for each running `cellfleet broker`. One that is down catches up as it starts."""
    revision = services.note_credential_change(db)
    db.commit()
    deadline_s = time.monotonic() + _LONGEST_WAIT_S
    while time.monotonic() < deadline_s:
        brokers = services.alive(db, "broker")
        db.rollback()
        if all(broker.figures["credentials_revision"] >= revision for broker in brokers):
            return
        time.sleep(0.01)
