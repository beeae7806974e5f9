"""Packs: what is enrolled, its settings and its broker credential."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any, Literal

from sqlalchemy import Connection

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.store import alert_news
from cellfleet.store.database import IN_SCOPE, Record, Scope, array, fetch, json_text, run


@dataclass(frozen=True, slots=True)
class Pack:
    id: str
    fleet_id: str
    name: str | None
    vehicle: str | None
    chemistry: Chemistry
    model_id: str | None  # None: the chemistry's built-in model, or one that its type has learned
    model_digest: str | None  # None: the built-in model
    spec: PackSpec
    created_at: datetime
    chosen_by: Literal["owner", "data", "nobody"] = "owner"  # the chemistry. By nobody while `auto` waits for data
    block: int = 1  # the cells that were found behind each that was enrolled
    type: str | None = None
    type_version: int | None = None
    device_sends: Literal["cells", "totals"] | None = None  # as far as that has decided `spec.totals_only`

    @property
    def is_auto(self) -> bool:
        return self.chosen_by != "owner"

    @property
    def is_provisional(self) -> bool:
        return self.chosen_by == "nobody"


_SELECT = """
    SELECT packs.id, fleet_id, name, vehicle, packs.chemistry, model_id,
        CASE WHEN type_version IS NULL THEN digest ELSE (
            SELECT m.digest FROM type_models m
            WHERE (m.fleet_id, m.type, m.version) = (packs.fleet_id, packs.type, type_version)
        ) END,
        CAST(spec AS text), packs.created_at, chosen_by, block, type, type_version, device_sends
    FROM packs LEFT JOIN cell_models ON cell_models.id = model_id
"""


@lru_cache(maxsize=4096)
def _spec(text: str) -> PackSpec:
    return PackSpec.model_validate_json(text)


def _pack(row: Record) -> Pack:
    pack_id, fleet_id, name, vehicle, chemistry, model_id, digest, spec, *later = row
    return Pack(pack_id, fleet_id, name, vehicle, chemistry, model_id, digest, _spec(spec), *later)


def get(connection: Connection, scope: Scope, pack_id: str) -> Pack | None:
    return by_id(connection, [pack_id], scope).get(pack_id)


def hold(connection: Connection, pack: Pack) -> Pack:
    """Wait for the pack's worker to commit, and keep all others off it until this transaction ends.

    Returns the pack as it is now, which is what a change must start from.
    """
    run(connection, "SELECT FROM progress WHERE pack_id = :id FOR NO KEY UPDATE", id=pack.id)
    held = get(connection, None, pack.id)
    if held is None:
        raise InputError(f"pack {pack.id} has just been deleted")
    return held


def by_id(connection: Connection, pack_ids: Collection[str], scope: Scope = None) -> dict[str, Pack]:
    query = f"{_SELECT} WHERE packs.id = ANY(:ids) AND {IN_SCOPE}"
    return {row[0]: _pack(row) for row in fetch(connection, query, ids=array(pack_ids), scope=scope)}


def for_frames(connection: Connection, pack_ids: Collection[str]) -> dict[str, Pack]:
    """Packs to check frames against. Until this transaction ends, none is deleted or passes `shut_out_frames`."""
    query = f"{_SELECT} WHERE packs.id = ANY(:ids) FOR KEY SHARE OF packs"
    return {row[0]: _pack(row) for row in fetch(connection, query, ids=array(pack_ids))}


def has_telemetry(connection: Connection, pack_id: str) -> bool:
    """Whether it has frames, or estimates of frames that retention has taken."""
    query = """
        SELECT EXISTS (SELECT FROM progress WHERE pack_id = :id AND latest_ms IS NOT NULL)
            OR EXISTS (SELECT FROM frames WHERE pack_id = :id)
    """
    return bool(run(connection, query, id=pack_id).scalar_one())


def shut_out_frames(connection: Connection, pack_id: str) -> None:
    """Wait for the frames that are being stored. Later ones wait for this transaction, and meet what it leaves."""
    run(connection, "SELECT FROM packs WHERE id = :id FOR UPDATE", id=pack_id)


def page(
    connection: Connection,
    scope: Scope,
    after: str,
    limit: int,
    fleet_id: str | None = None,
    vehicle: str | None = None,
) -> list[Pack]:
    query = f"""
        {_SELECT} WHERE {IN_SCOPE} AND packs.id > :after
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (CAST(:vehicle AS text) IS NULL OR vehicle = :vehicle)
        ORDER BY packs.id LIMIT :limit
    """
    rows = run(connection, query, scope=scope, after=after, limit=limit, fleet=fleet_id, vehicle=vehicle)
    return [_pack(row) for row in rows]


def _values(pack: Pack) -> dict[str, Any]:
    names = ("id", "fleet_id", "name", "vehicle", "chemistry", "model_id", "chosen_by", "block", "type")
    plain = {name: getattr(pack, name) for name in names}
    return plain | {"spec": pack.spec.model_dump_json(exclude_defaults=True)}


def add(connection: Connection, pack: Pack) -> bool:
    """False if the id is taken."""
    query = """
        WITH added AS (
            INSERT INTO packs (id, fleet_id, name, vehicle, chemistry, model_id, chosen_by, type, spec)
            VALUES (:id, :fleet_id, :name, :vehicle, :chemistry, :model_id, :chosen_by, :type, CAST(:spec AS jsonb))
            ON CONFLICT DO NOTHING RETURNING id
        )
        INSERT INTO progress (pack_id) SELECT id FROM added
    """
    return run(connection, query, **_values(pack)).rowcount == 1


def update(connection: Connection, pack: Pack) -> None:
    query = """
        UPDATE packs SET name = :name, vehicle = :vehicle, chemistry = :chemistry, model_id = :model_id,
        chosen_by = :chosen_by, block = :block, type = :type, spec = CAST(:spec AS jsonb) WHERE id = :id
    """
    run(connection, query, **_values(pack))


def note_device_sends(connection: Connection, pack: Pack) -> None:
    run(connection, "UPDATE packs SET device_sends = :sends WHERE id = :id", id=pack.id, sends=pack.device_sends)


def delete(connection: Connection, pack: Pack) -> None:
    """Call `hold` first. The bulk goes before frames are shut out, since a receiver that waits holds up every pack."""
    for table in ("pending", "history", "hourly_history", "events", "checkpoints", "attempts", "frames"):
        run(connection, f"DELETE FROM {table} WHERE pack_id = :id", id=pack.id)
    shut_out_frames(connection, pack.id)
    # No worker has been at the pack since, so each frame that came meanwhile is still queued.
    query = """
        DELETE FROM frames USING pending WHERE frames.pack_id = :id AND pending.pack_id = :id
        AND frames.last_ms BETWEEN pending.first_ms AND pending.last_ms
    """
    run(connection, query, id=pack.id)
    run(connection, "DELETE FROM deliveries WHERE alert_id IN (SELECT id FROM alerts WHERE pack_id = :id)", id=pack.id)
    run(connection, "DELETE FROM packs WHERE id = :id", id=pack.id)
    run(connection, "DELETE FROM login_changes WHERE :id = ANY(names)", id=pack.id)
    query = "DELETE FROM set_aside WHERE pack_id = :id AND fleet_id = :fleet"
    run(connection, query, id=pack.id, fleet=pack.fleet_id)
    alert_news.erase(connection, pack.id)


def set_password_hashes(connection: Connection, pack_id: str, hashes: dict[str, str] | None) -> None:
    query = "UPDATE packs SET password_hashes = CAST(:hashes AS jsonb) WHERE id = :id"
    run(connection, query, id=pack_id, hashes=json_text(hashes) if hashes else None)
