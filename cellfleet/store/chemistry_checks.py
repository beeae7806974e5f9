"""What each pack's data says of its chemistry, and when that is worth another look."""

from collections.abc import Collection
from typing import TypeAlias

from sqlalchemy import Connection

from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.identify import SURE
from cellfleet.store.database import Record, json_text, run
from cellfleet.store.queue import CAUGHT_UP

Probabilities: TypeAlias = dict[Chemistry, float]

# A look comes when the samples have grown by a factor, so a pack's whole life takes a dozen or two.
_GROWTH_WHILE_UNSURE, _GROWTH = 1.5, 3
_FEWEST_SAMPLES_TO_DOUBT_OWNER = 100

# These need `packs`, `progress` and `chemistry_checks checked`.
UNSURE = f"(chosen_by <> 'owner' AND coalesce(CAST(pooled ->> packs.chemistry AS float8), 0) < {SURE})"
_ALARMED = """(chosen_by = 'data' AND EXISTS (
    SELECT FROM alerts WHERE alerts.pack_id = packs.id AND raised_at > checked_at AND ended_ms IS NULL
    AND kind IN ('wrong_chemistry', 'over_voltage', 'under_voltage')
))"""
_PENDING = "EXISTS (SELECT FROM pending WHERE pending.pack_id = packs.id)"
DUE = f"""(model_id IS NULL AND CASE
    WHEN chosen_by = 'owner' AND (packs.chemistry = 'lead-acid' OR progress.samples < {_FEWEST_SAMPLES_TO_DOUBT_OWNER})
        THEN false
    WHEN chosen_by <> 'owner' AND checked_at IS NULL THEN progress.samples > 0 OR {_PENDING}
    WHEN chosen_by = 'nobody' THEN progress.samples <> checked.samples AND checked_at < now() - interval '3 s'
    WHEN progress.samples < checked.samples THEN NOT {_PENDING}  -- some were taken back
    WHEN progress.samples <= checked.samples * CASE WHEN {UNSURE} THEN {_GROWTH_WHILE_UNSURE} ELSE {_GROWTH} END
        AND NOT {_ALARMED} THEN false
    ELSE {CAUGHT_UP}
END)"""


def due(connection: Connection, urgent: bool, limit: int) -> list[Record]:
    """`id` and `samples` of packs to look at. It is urgent for those that have no chemistry yet."""
    query = f"""
        SELECT packs.id, progress.samples FROM packs JOIN progress ON progress.pack_id = packs.id
        LEFT JOIN chemistry_checks checked ON checked.pack_id = packs.id
        WHERE (chosen_by = 'nobody') = :urgent AND {DUE}
        ORDER BY {_ALARMED} DESC, {UNSURE} DESC, checked_at NULLS FIRST, created_at DESC LIMIT :limit
    """
    return list(run(connection, query, urgent=urgent, limit=limit))


def put(connection: Connection, pack_id: str, samples: int, own: Probabilities | None) -> None:
    """None leaves what was found before."""
    query = """
        INSERT INTO chemistry_checks (pack_id, samples, own) VALUES (:id, :samples, CAST(:own AS jsonb))
        ON CONFLICT (pack_id) DO UPDATE
        SET samples = :samples, own = coalesce(excluded.own, chemistry_checks.own), checked_at = now()
    """
    run(connection, query, id=pack_id, samples=samples, own=own and json_text(own))


def put_pooled(connection: Connection, pack_id: str, pooled: Probabilities) -> None:
    query = "UPDATE chemistry_checks SET pooled = CAST(:pooled AS jsonb) WHERE pack_id = :id"
    run(connection, query, id=pack_id, pooled=json_text(pooled))


def pooled(connection: Connection, pack_ids: Collection[str]) -> dict[str, Probabilities]:
    query = "SELECT pack_id, pooled FROM chemistry_checks WHERE pack_id = ANY(:ids) AND pooled IS NOT NULL"
    return {row.pack_id: row.pooled for row in run(connection, query, ids=list(pack_ids))}


def of_type(connection: Connection, fleet_id: str, name: str) -> list[Record]:
    """`id`, `chemistry`, `own` and `pooled` of a type's packs whose chemistry the data has chosen."""
    query = """
        SELECT id, chemistry, own, pooled FROM packs JOIN chemistry_checks ON pack_id = id
        WHERE fleet_id = :fleet AND type = :name AND chosen_by = 'data' AND own IS NOT NULL ORDER BY id
    """
    return list(run(connection, query, fleet=fleet_id, name=name))


def delete(connection: Connection, pack_id: str) -> None:
    run(connection, "DELETE FROM chemistry_checks WHERE pack_id = :id", id=pack_id)
