"""What each pack with a type has to teach, and whether its type's packs have come to rest."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection

from cellfleet.estimators.health.swings import SWING_EVENT
from cellfleet.store import chemistry_checks
from cellfleet.store.database import Record, json_text, run
from cellfleet.store.pack_types import WANTED_VERSION, Key
from cellfleet.store.queue import CAUGHT_UP

# Changes with the pack's settings and tests, with each new swing, and when late data adds a tenth to its samples.
_MARK = f"""md5(concat_ws(' ', type, packs.chemistry, chosen_by, model_id, spec, floor(10 * ln(progress.samples + 1)),
    (SELECT max(time_ms) FROM events WHERE events.pack_id = packs.id AND kind = '{SWING_EVENT}')))"""
_TYPED = """
    packs JOIN progress ON progress.pack_id = packs.id AND type IS NOT NULL
    LEFT JOIN offers ON offers.pack_id = packs.id
"""


def outdated(connection: Connection, limit: int) -> list[Record]:
    """`id`, and the `mark` to store with its new offer."""
    query = f"""
        SELECT packs.id, {_MARK} AS mark FROM {_TYPED} WHERE offers.mark IS DISTINCT FROM {_MARK} AND {CAUGHT_UP}
        ORDER BY changed_at NULLS FIRST LIMIT :limit
    """
    return list(run(connection, query, limit=limit))


def put(connection: Connection, pack_id: str, mark: str, offer: Mapping[str, Any]) -> None:
    query = """
        INSERT INTO offers (pack_id, mark, offer) VALUES (:id, :mark, CAST(:offer AS jsonb))
        ON CONFLICT (pack_id) DO UPDATE SET mark = :mark, offer = excluded.offer, changed_at = now()
    """
    run(connection, query, id=pack_id, mark=mark, offer=json_text(offer))


def of_type(connection: Connection, key: Key) -> dict[str, dict[str, Any]]:
    query = "SELECT id, offer FROM packs JOIN offers ON pack_id = id WHERE fleet_id = :fleet_id AND type = :name"
    return {row.id: row.offer for row in run(connection, f"{query} ORDER BY id", **key._asdict())}


def is_astir(connection: Connection, key: Key, quiet_s: float = 0) -> bool:
    """Whether any of a type's packs has work outstanding that bears on its model, or had news within `quiet_s`."""
    query = f"""
        SELECT EXISTS (
            SELECT FROM {_TYPED} LEFT JOIN chemistry_checks checked ON checked.pack_id = packs.id
            WHERE fleet_id = :fleet_id AND type = :name AND failures = 0 AND (
                NOT {CAUGHT_UP} OR offers.mark IS DISTINCT FROM {_MARK}
                OR changed_at > now() - make_interval(secs => :quiet_s)
                OR type_version IS DISTINCT FROM {WANTED_VERSION}
                OR ({chemistry_checks.UNSURE} AND {chemistry_checks.DUE})
            )
        )
    """
    return bool(run(connection, query, quiet_s=quiet_s, **key._asdict()).scalar_one())
