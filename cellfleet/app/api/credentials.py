"""Issuing a pack's MQTT credential, and waiting until the brokers honour the change."""

import hashlib
import secrets
import time

from fastapi import Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellfleet.app.embedded import password_hashes
from cellfleet.ingest.receiving.topics import receipts_topic, telemetry_topic
from cellfleet.store import devices, logins, packs, services
from cellfleet.store.devices import Device
from cellfleet.store.packs import Pack

WARNING_HEADER = "Cellfleet-Warning"

_LONGEST_WAIT_S = 20
_OWN_BROKER = "cellfleet does not run your broker, and cannot change its logins"


class Credential(BaseModel):
    """Shown once: only a hash of the password is kept."""

    username: str
    password: str
    topic: str
    receipts_topic: str
    topic_prefix: str | None = Field(None, description="With a `source`: the device's own topics follow it.")
    warning: str | None = Field(None, description="What is left for you to do, with a broker of your own.")


class FeedCredential(BaseModel):
    """Shown once. Over HTTP the password is the bearer token."""

    username: str
    password: str
    topic_prefix: str
    warning: str | None = None


def issue(db: Connection, pack: Pack) -> Credential:
    password, topic = secrets.token_hex(20), telemetry_topic(pack.fleet_id, pack.id)
    device = devices.get(db, pack.id)
    packs.set_password_hashes(db, pack.id, password_hashes.stored(password))
    return Credential(
        username=pack.id,
        password=password,
        topic=topic,
        receipts_topic=receipts_topic(topic),
        topic_prefix=device.prefix if device else None,
        warning=_unset_warning(db),
    )


def issue_for_feed(db: Connection, feed: Device) -> FeedCredential:
    password = secrets.token_hex(20)
    devices.set_password(db, feed.id, password_hashes.stored(password), password_digest(password))
    return FeedCredential(username=feed.id, password=password, topic_prefix=feed.prefix, warning=_unset_warning(db))


def password_digest(password: str) -> str:
    return hashlib.sha256(password.encode(errors="replace")).hexdigest()


def _unset_warning(db: Connection) -> str | None:
    warning = f"{_OWN_BROKER}: this password works, and an older one stops, only once you set it there"
    return warning if is_users_own_broker(db) else None


def revoke(db: Connection, pack: Pack) -> Response:
    packs.set_password_hashes(db, pack.id, None)
    if not commit_and_apply(db, pack.id):
        warning = f"a broker has not confirmed this within {_LONGEST_WAIT_S} s, and may still accept the password"
    elif is_users_own_broker(db):
        warning = f"{_OWN_BROKER}: the vehicle can publish until you remove the user {pack.id} there"
    else:
        return Response(status_code=204)
    return Response(status_code=204, headers={WARNING_HEADER: warning})


def is_users_own_broker(db: Connection) -> bool:
    """A receiver is subscribed to a broker, and it is none that cellfleet runs."""
    kinds = {service.kind for service in services.alive(db)}
    return "receiver" in kinds and "broker" not in kinds


def commit_and_apply(db: Connection, *names: str, are_new: bool = False) -> bool:
    """Commit, and tell whether each running `cellfleet broker` followed. One that is down catches up as it starts.

    Name the packs and feeds whose password or device has changed. With no name, the brokers read them all again.
    """
    revision = logins.note_change(db, names)
    db.commit()
    deadline_s = time.monotonic() + _LONGEST_WAIT_S
    while time.monotonic() < deadline_s:
        brokers = services.alive(db, "broker")
        db.rollback()
        if all(_honours(broker.figures, revision, are_new) for broker in brokers):
            return True
        time.sleep(0.01)
    return False


def _honours(figures: dict[str, float], revision: int, are_new: bool) -> bool:
    """A broker that asks the database before it refuses a login need only be up for a new one to work."""
    return figures["credentials_revision"] >= (0 if are_new and figures.get("looks_up_new_logins") else revision)
