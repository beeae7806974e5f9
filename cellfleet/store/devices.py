"""Devices and feeds, the batteries that they name, and the frames of those that no pack has adopted yet."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Record, Scope, columns, json_text, run

_LEASE_S = 6


class Device(NamedTuple):
    id: str  # also its user name: its pack's id, unless it is a feed
    fleet_id: str
    pack_id: str | None
    prefix: str
    source: str
    mapping: str | None  # JSON. None: the source's preset


class Battery(NamedTuple):
    id: int
    device_id: str
    name: str
    pack_id: str | None
    ignored: bool


class Waiting(NamedTuple):
    battery_id: int
    last_ms: int
    digest: str
    payload: bytes


_SELECT = "SELECT id, fleet_id, pack_id, prefix, source, CAST(mapping AS text) FROM devices"


def put(connection: Connection, device: Device) -> None:
    """What it was heard to say under its old mapping is forgotten."""
    query = """
        INSERT INTO devices (id, fleet_id, pack_id, prefix, source, mapping)
        VALUES (:id, :fleet_id, :pack_id, :prefix, :source, CAST(:mapping AS jsonb))
        ON CONFLICT (id) DO UPDATE
        SET prefix = excluded.prefix, source = excluded.source, mapping = excluded.mapping, messages = '[]'
    """
    run(connection, query, **device._asdict())


def delete(connection: Connection, device_id: str) -> None:
    run(connection, "DELETE FROM devices WHERE id = :id", id=device_id)


def by_id(connection: Connection, device_ids: Collection[str]) -> dict[str, Device]:
    return {row.id: Device(*row) for row in run(connection, f"{_SELECT} WHERE id = ANY(:ids)", ids=list(device_ids))}


def get(connection: Connection, device_id: str) -> Device | None:
    return by_id(connection, [device_id]).get(device_id)


def every(connection: Connection) -> list[Device]:
    return [Device(*row) for row in run(connection, _SELECT)]


def feeds(connection: Connection, fleet_id: str, after: str, limit: int) -> list[Device]:
    query = f"{_SELECT} WHERE pack_id IS NULL AND fleet_id = :fleet AND id > :after ORDER BY id LIMIT :limit"
    return [Device(*row) for row in run(connection, query, fleet=fleet_id, after=after, limit=limit)]


def set_password(connection: Connection, feed_id: str, hashes: dict[str, str], digest: str) -> None:
    query = "UPDATE devices SET password_hashes = CAST(:hashes AS jsonb), password_digest = :digest WHERE id = :id"
    run(connection, query, id=feed_id, hashes=json_text(hashes), digest=digest)


def with_password(connection: Connection, digest: str) -> Device | None:
    row = run(connection, f"{_SELECT} WHERE password_digest = :digest", digest=digest).first()
    return Device(*row) if row else None


def note_heard(connection: Connection, news: Sequence[tuple[str, int, str]]) -> None:
    """Each is a device, a time and its messages as JSON. A device that is heard has the right topic."""
    if not news:
        return
    query = """
        WITH new AS (
            SELECT DISTINCT ON (id) * FROM unnest(CAST(:id AS text[]), CAST(:time AS bigint[]), CAST(:json AS text[]))
                AS new (id, time_ms, json) ORDER BY id, time_ms DESC
        ), mended AS (DELETE FROM set_aside WHERE pack_id IN (SELECT id FROM new) AND cause = 'wrong_topic')
        UPDATE devices SET heard_ms = time_ms, messages = CAST(json AS jsonb)
        FROM new WHERE devices.id = new.id AND time_ms >= coalesce(heard_ms, 0)
    """
    run(connection, query, **columns(news, "id time json"))


def heard(connection: Connection, device_id: str) -> Record:
    """`heard_ms` and `messages`."""
    return run(connection, "SELECT heard_ms, messages FROM devices WHERE id = :id", id=device_id).one()


_BATTERY = "id, device_id, name, pack_id, ignored"


def batteries(connection: Connection, names: Collection[tuple[str, str]]) -> dict[tuple[str, str], Battery]:
    """By the device's id and the name that it gives them."""
    query = f"""
        SELECT {_BATTERY} FROM device_batteries
        JOIN unnest(CAST(:device AS text[]), CAST(:name AS text[])) AS asked (device_id, name) USING (device_id, name)
    """
    return {(row.device_id, row.name): Battery(*row) for row in run(connection, query, **columns(names, "device name"))}


def add_battery(connection: Connection, device: Device, name: str) -> Battery:
    """A pack takes the first battery of its own device, and the one that a feed of its fleet calls by its id."""
    query = f"""
        INSERT INTO device_batteries (device_id, name, pack_id) VALUES (:device, :name, (
            SELECT id FROM packs WHERE id = :pack AND fleet_id = :fleet
            AND NOT EXISTS (SELECT FROM device_batteries WHERE pack_id = :pack)
        )) ON CONFLICT (device_id, name) DO UPDATE SET name = excluded.name RETURNING {_BATTERY}
    """
    pack_id = device.pack_id or name
    return Battery(*run(connection, query, device=device.id, name=name, pack=pack_id, fleet=device.fleet_id).one())


def forget_batteries(connection: Connection, device_id: str) -> None:
    """Another mapping may name them otherwise. Those stay that have frames waiting, or another pack."""
    query = """
        DELETE FROM device_batteries WHERE device_id = :id AND coalesce(pack_id, :id) = :id
        AND NOT EXISTS (SELECT FROM waiting_frames WHERE battery_id = device_batteries.id)
    """
    run(connection, query, id=device_id)


# The alias lets the usual test of scope apply to the device's fleet.
_NAMED = f"""
    SELECT battery.id, name, battery.pack_id, ignored, first_at, device_id, fleet_id, source, last_ms, payload
    FROM device_batteries battery JOIN devices AS packs ON packs.id = device_id LEFT JOIN LATERAL (
        SELECT last_ms, payload FROM waiting_frames WHERE battery_id = battery.id ORDER BY last_ms DESC LIMIT 1
    ) newest ON true WHERE {IN_SCOPE}
"""


def waiting_page(connection: Connection, scope: Scope, fleet_id: str | None, after: int, limit: int) -> list[Record]:
    """The batteries that no pack has, each with its newest frame."""
    query = f"""
        {_NAMED} AND battery.pack_id IS NULL AND battery.id > :after
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet) ORDER BY battery.id LIMIT :limit
    """
    return list(run(connection, query, scope=scope, fleet=fleet_id, after=after, limit=limit))


def named(connection: Connection, scope: Scope, battery_id: int) -> Record | None:
    return run(connection, f"{_NAMED} AND battery.id = :id", scope=scope, id=battery_id).first()


def named_for(connection: Connection, pack_id: str) -> list[Record]:
    """The battery that a pack follows, and all others of its own device."""
    query = f"{_NAMED} AND (battery.pack_id = :id OR device_id = :id) ORDER BY name"
    return list(run(connection, query, scope=None, id=pack_id))


def adopt(connection: Connection, battery_id: int, pack_id: str) -> None:
    """A pack follows one battery, so the one that it had waits from now on."""
    query = """
        UPDATE device_batteries SET pack_id = CASE WHEN id = :id THEN :pack END, ignored = false
        WHERE id = :id OR pack_id = :pack
    """
    run(connection, query, id=battery_id, pack=pack_id)


def ignore(connection: Connection, battery_id: int) -> None:
    run(connection, "UPDATE device_batteries SET ignored = true WHERE id = :id", id=battery_id)
    run(connection, "DELETE FROM waiting_frames WHERE battery_id = :id", id=battery_id)


def keep_waiting(connection: Connection, frames: Sequence[Waiting]) -> None:
    if frames:
        query = """
            INSERT INTO waiting_frames SELECT * FROM unnest(
                CAST(:id AS bigint[]), CAST(:last AS bigint[]), CAST(:digest AS text[]), CAST(:payload AS bytea[])
            ) ON CONFLICT DO NOTHING
        """
        run(connection, query, **columns(sorted(frames), "id last digest payload"))


def adopted_with_frames(connection: Connection) -> list[Battery]:
    query = f"""
        SELECT {_BATTERY} FROM device_batteries WHERE pack_id IS NOT NULL
        AND EXISTS (SELECT FROM waiting_frames WHERE battery_id = id)
    """
    return [Battery(*row) for row in run(connection, query)]


def take_waiting(connection: Connection, battery_id: int, limit: int) -> list[bytes]:
    """Remove the oldest frames, and return them."""
    query = """
        DELETE FROM waiting_frames WHERE battery_id = :id AND (last_ms, digest) IN (
            SELECT last_ms, digest FROM waiting_frames WHERE battery_id = :id ORDER BY last_ms LIMIT :limit
        ) RETURNING payload
    """
    return list(run(connection, query, id=battery_id, limit=limit).scalars())


def take_lease(connection: Connection, holder: str, is_broker: bool) -> bool:
    """Whether this process is to translate for the next seconds. A broker's own comes before a receiver."""
    query = f"""
        INSERT INTO translator VALUES (true, :holder, :is_broker, clock_timestamp()) ON CONFLICT (only_row)
        DO UPDATE SET holder = excluded.holder, is_broker = excluded.is_broker, seen_at = excluded.seen_at
        WHERE translator.holder = :holder OR excluded.is_broker > translator.is_broker
        OR translator.seen_at < clock_timestamp() - interval '{_LEASE_S} seconds'
    """
    return run(connection, query, holder=holder, is_broker=is_broker).rowcount == 1


def has_lease_lapsed(connection: Connection, asker: str) -> bool:
    """Whether another may still be translating without it: it ran out, or a crash of Postgres emptied its table."""
    query = f"""
        SELECT NOT EXISTS (
            SELECT FROM translator
            WHERE holder IN (:asker, '') OR seen_at >= clock_timestamp() - interval '{_LEASE_S} seconds'
        )
    """
    return bool(run(connection, query, asker=asker).scalar())


def end_lease(connection: Connection, holder: str) -> None:
    """The row stays, to show that the next may begin at once."""
    run(connection, "UPDATE translator SET holder = '', seen_at = 'epoch' WHERE holder = :holder", holder=holder)
