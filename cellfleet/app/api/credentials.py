"""Issuing a pack's MQTT credential, and waiting until the brokers honour the change."""

import secrets
import time

from fastapi import Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellfleet.app.embedded.broker_config import password_hashes
from cellfleet.ingest.receiving.topics import receipts_topic, telemetry_topic
from cellfleet.store import packs, services
from cellfleet.store.packs import Pack

_LONGEST_WAIT_S = 20
_OWN_BROKER = "cellfleet does not run your broker, and cannot change its logins"


class Credential(BaseModel):
    """Shown once: only a hash of the password is kept."""

    username: str
    password: str
    topic: str
    receipts_topic: str
    warning: str | None = Field(None, description="What is left for you to do, with a broker of your own.")


class NotApplied(BaseModel):
    """The credential is revoked in cellfleet, but the broker may still accept it."""

    warning: str


def issue(db: Connection, pack: Pack) -> Credential:
    password, topic = secrets.token_hex(20), telemetry_topic(pack.fleet_id, pack.id)
    packs.set_password_hashes(db, pack.id, password_hashes(password))
    warning = f"{_OWN_BROKER}: this password works, and an older one stops, only once you set it there"
    return Credential(
        username=pack.id,
        password=password,
        topic=topic,
        receipts_topic=receipts_topic(topic),
        warning=warning if _is_users_own_broker(db) else None,
    )


def revoke(db: Connection, pack: Pack) -> Response:
    packs.set_password_hashes(db, pack.id, None)
    if not commit_and_apply(db):
        warning = f"a broker has not confirmed this within {_LONGEST_WAIT_S} s, and may still accept the password"
    elif _is_users_own_broker(db):
        warning = f"{_OWN_BROKER}: the vehicle can publish until you remove the user {pack.id} there"
    else:
        return Response(status_code=204)
    return JSONResponse(NotApplied(warning=warning).model_dump())


def _is_users_own_broker(db: Connection) -> bool:
    """A receiver is subscribed to a broker, and it is none that cellfleet runs."""
    kinds = {service.kind for service in services.alive(db)}
    return "receiver" in kinds and "broker" not in kinds


def commit_and_apply(db: Connection) -> bool:
    """Commit, and tell whether each running `cellfleet broker` followed. One that is down catches up as it starts."""
    revision = services.note_credential_change(db)
    db.commit()
    deadline_s = time.monotonic() + _LONGEST_WAIT_S
    while time.monotonic() < deadline_s:
        brokers = services.alive(db, "broker")
        db.rollback()
        if all(broker.figures["credentials_revision"] >= revision for broker in brokers):
            return True
        time.sleep(0.01)
    return False
