"""Each fleet's battery type classifiers, and the captures' results that they are applied to."""

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.lead_acid.battery_type.assess import EVENT_KINDS
from cellfleet.estimators.lead_acid.battery_type.classifier import Classifier
from cellfleet.store.database import run

_MOST_EVENTS = 4000
_SPELL_MS = 6 * 3_600_000


def put(connection: Connection, fleet_id: str, classifier: Classifier) -> None:
    query = """
        INSERT INTO battery_classifiers (fleet_id, case_width_mm, document) VALUES (:fleet, :width, :document)
        ON CONFLICT (fleet_id, case_width_mm) DO UPDATE SET document = excluded.document
    """
    run(connection, query, fleet=fleet_id, width=classifier.case_width_mm, document=classifier.model_dump_json())


def of_fleet(connection: Connection, fleet_id: str) -> list[Classifier]:
    query = "SELECT document FROM battery_classifiers WHERE fleet_id = :fleet ORDER BY case_width_mm"
    return [Classifier.model_validate_json(text) for text in run(connection, query, fleet=fleet_id).scalars()]


def delete(connection: Connection, fleet_id: str, case_width_mm: int) -> bool:
    query = "DELETE FROM battery_classifiers WHERE fleet_id = :fleet AND case_width_mm = :width"
    return run(connection, query, fleet=fleet_id, width=case_width_mm).rowcount == 1


def pulse_events(connection: Connection, pack_id: str, cell: int, from_ms: int) -> list[Event]:
    """Oldest first. Two in each six hours will do, since a start-stop car cranks a hundred times a day."""
    query = """
        SELECT kind, time_ms, jsonb_build_object('cell', data->'cell', 'pulse', data->'pulse') FROM (
            SELECT kind, time_ms, data, row_number() OVER (PARTITION BY time_ms / :spell ORDER BY time_ms, kind) AS turn
            FROM events WHERE pack_id = :pack AND kind = ANY(:kinds) AND time_ms >= :from_ms
                AND data->>'cell' = :cell AND jsonb_typeof(data->'pulse') = 'object'
        ) AS fitted WHERE turn <= 2 ORDER BY time_ms DESC, kind DESC LIMIT :most
    """
    values = {"kinds": list(EVENT_KINDS), "spell": _SPELL_MS, "most": _MOST_EVENTS}
    rows = run(connection, query, pack=pack_id, cell=str(cell), from_ms=from_ms, **values)
    return [Event(kind, time_ms / 1000, data) for kind, time_ms, data in rows][::-1]
