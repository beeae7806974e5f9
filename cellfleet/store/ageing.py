"""Each pack's survey: what its history says of its ageing. A cache, so that a fleet is answered from one read."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import from_json
from sqlalchemy import Connection

from cellfleet.store.alerts import OPEN
from cellfleet.store.database import Record, json_text, run
from cellfleet.store.partitions import HOUR_MS

# Raise it when a survey's fields or their meaning change, and all are made again.
_VERSION = 1
_DAY_MS = 24 * HOUR_MS
_PATIENCE_S = 2  # for each pack that there is: small changes then take the same share of a core in any fleet

IS_RETIRED = "EXISTS (SELECT FROM retirements WHERE retirements.pack_id = packs.id)"
_SURVEYED = f"LEFT JOIN ageing_surveys kept ON kept.pack_id = packs.id AND version = {_VERSION}"


def due(connection: Connection, limit: int) -> list[Record]:
    """`id`, `turn`, `latest_ms` and `soh_c_min` of the packs that have moved on from their survey, and caught up."""
    query = f"""
        SELECT id, progress.turn, progress.latest_ms, progress.soh_c_min
        FROM packs JOIN progress ON progress.pack_id = packs.id {_SURVEYED}
        WHERE progress.turn IS DISTINCT FROM kept.turn AND position_ms >= reached_ms AND (
            kept.turn IS NULL OR surveyed_at < now() - (SELECT count(*) FROM packs) * interval '{_PATIENCE_S} s'
            OR abs(coalesce(progress.latest_ms, 0) - coalesce(kept.latest_ms, 0)) > {_DAY_MS}
            OR abs(coalesce(progress.soh_c_min, 0) - coalesce(kept.soh_c_min, 0)) > 0.001
        ) AND NOT EXISTS (
            SELECT FROM pending WHERE pending.pack_id = packs.id AND queued_at <= now() AND error IS NULL
            AND last_ms > position_ms + {HOUR_MS}
        ) ORDER BY surveyed_at NULLS FIRST LIMIT :limit
    """
    return list(run(connection, query, limit=limit))


def put(connection: Connection, made_from: Record, survey: Mapping[str, Any]) -> None:
    """`made_from` is a row of `due`. A pack that has been deleted meanwhile gets none."""
    query = f"""
        INSERT INTO ageing_surveys (pack_id, version, turn, latest_ms, soh_c_min, survey)
        SELECT id, {_VERSION}, :turn, :latest_ms, :soh_c_min, CAST(:survey AS jsonb) FROM packs WHERE id = :id
        FOR KEY SHARE
        ON CONFLICT (pack_id) DO UPDATE SET version = excluded.version, turn = excluded.turn, surveyed_at = now(),
            latest_ms = excluded.latest_ms, soh_c_min = excluded.soh_c_min, survey = excluded.survey
    """
    run(connection, query, survey=json_text(survey), **made_from._asdict())


def of_fleet(connection: Connection, fleet_id: str, even_if_retired: str | None = None) -> list[dict[str, Any]]:
    """The packs in service, each with what its owner has said, its `survey`, and whether that `is_current`.

    During a recompute the last survey stands: a history that is part old and part new would show a false fade.
    """
    query = f"""
        SELECT id, name, vehicle, type, CASE WHEN chosen_by <> 'nobody' THEN chemistry END AS chemistry,
            in_service, odometer_km, odometer_ms, warranty_years, warranty_km, warranty_soh,
            kept.turn IS NOT NULL AND (progress.turn = kept.turn OR position_ms < reached_ms) AS is_current,
            CAST(survey AS text)
        FROM packs JOIN progress ON progress.pack_id = packs.id {_SURVEYED}
        LEFT JOIN pack_service ON pack_service.pack_id = packs.id
        WHERE fleet_id = :fleet AND (NOT {IS_RETIRED} OR id = :wanted) ORDER BY id
    """
    rows = run(connection, query, fleet=fleet_id, wanted=even_if_retired)
    names = list(rows.keys())
    # The driver's own reader of JSON takes four times as long.
    return [dict(zip(names, row, strict=True), survey=row.survey and from_json(row.survey)) for row in rows.all()]


def near_limit(connection: Connection) -> list[Record]:
    """`id`, `soh_limit`, `retired`, `survey` and `told` of the packs that are under their limit, or were.

    `told` is the evidence of the open `worn` alert, if there is one.
    """
    query = f"""
        SELECT packs.id, soh_limit, {IS_RETIRED} AS retired, survey, alerts.evidence AS told
        FROM packs JOIN fleets ON fleets.id = fleet_id {_SURVEYED}
        LEFT JOIN alerts ON alerts.pack_id = packs.id AND kind = 'worn' AND {OPEN}
        WHERE kept.turn IS NOT NULL AND (alerts.id IS NOT NULL OR kept.soh_c_min < soh_limit AND NOT {IS_RETIRED})
    """
    return list(run(connection, query))
