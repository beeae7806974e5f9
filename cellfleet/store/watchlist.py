"""Finds the packs that the alerts' periodic jobs must look at."""

from uuid import UUID

from sqlalchemy import Connection

from cellfleet.store.ageing import IS_RETIRED
from cellfleet.store.alerts import OPEN
from cellfleet.store.database import Record, run
from cellfleet.store.queue import DUE

_CREATED_MS = "CAST(1000 * date_part('epoch', packs.created_at) AS bigint)"
_SILENT = f"SELECT FROM alerts WHERE pack_id = packs.id AND kind = 'silent' AND {OPEN}"


def gone_silent(connection: Connection, now_ms: int, after_ms: int, backlog_s: float) -> list[Record]:
    """`id`, `latest_ms` and `since_ms` of the packs that are silent and have no such alert yet.

    A pack whose data ended long before it was enrolled holds an old log, and is not expected to speak.
    """
    query = f"""
        SELECT packs.id, latest_ms, since_ms FROM packs JOIN progress ON pack_id = packs.id,
        LATERAL (SELECT coalesce(latest_ms, {_CREATED_MS}) AS since_ms) AS heard
        WHERE since_ms BETWEEN {_CREATED_MS} - :after_ms AND CAST(:now_ms AS bigint) - :after_ms
        AND served_at <= now() - make_interval(secs => :backlog_s)
        AND NOT {IS_RETIRED} AND NOT EXISTS ({_SILENT})
        AND NOT EXISTS (SELECT FROM pending WHERE pack_id = packs.id AND {DUE})
        FOR KEY SHARE OF packs
    """
    return list(run(connection, query, now_ms=now_ms, after_ms=after_ms, backlog_s=backlog_s))


def no_longer_silent(connection: Connection) -> list[Record]:
    """`pack_id` and `latest_ms` of those with a silent alert that have spoken since, or been retired."""
    query = f"""
        SELECT pack_id, coalesce(latest_ms, 0)
        FROM alerts JOIN progress USING (pack_id) JOIN packs ON packs.id = pack_id
        WHERE kind = 'silent' AND {OPEN}
        AND (latest_ms > coalesce(CAST(evidence ->> 'last_sample_ms' AS bigint), -1) OR {IS_RETIRED})
    """
    return list(run(connection, query))


def unusable(connection: Connection, fewest_in_a_row: int) -> list[Record]:
    """`id`, `refused`, `reason`, `unread` and `alerted` of the packs whose data cannot be used, or could not before.

    `refused` counts the frames that were set aside since one was last estimated.
    """
    query = f"""
        WITH refusals AS (
            SELECT packs.id, count(*) AS frames, (array_agg(reason ORDER BY set_aside.id DESC))[1] AS reason,
                bool_or(cause = 'wrong_topic') AS is_misdirected
            FROM set_aside JOIN packs ON (packs.id, packs.fleet_id) = (set_aside.pack_id, set_aside.fleet_id)
            JOIN progress ON progress.pack_id = packs.id WHERE received_at > served_at GROUP BY packs.id
        ), judged AS (
            SELECT pack_id AS id, reason, samples > 0 AND latest_ms IS NULL AND NOT retired AS unread,
                CASE WHEN retired THEN 0 WHEN latest_ms IS NULL OR frames >= :fewest OR is_misdirected THEN frames
                END AS refused,
                pack_id IN (SELECT pack_id FROM alerts WHERE kind = 'unusable_data' AND {OPEN}) AS alerted
            FROM progress LEFT JOIN refusals ON refusals.id = pack_id,
            LATERAL (SELECT pack_id IN (SELECT retirements.pack_id FROM retirements) AS retired) AS shelf
        )
        SELECT judged.* FROM judged JOIN packs USING (id) WHERE (refused > 0 OR unread OR alerted)
        AND NOT EXISTS (SELECT FROM pending WHERE pack_id = packs.id AND {DUE} AND unread)
        FOR KEY SHARE OF packs
    """
    return list(run(connection, query, fewest=fewest_in_a_row))


def unchecked_batteries(connection: Connection, limit: int) -> list[Record]:
    """`id`, `turn`, `latest_ms` and `classifiers` of the lead-acid packs whose type may read differently now."""
    query = """
        WITH trained AS (
            SELECT fleet_id, md5(string_agg(document, '' ORDER BY case_width_mm)) AS digest
            FROM battery_classifiers GROUP BY fleet_id
        )
        SELECT packs.id, progress.turn, latest_ms, coalesce(digest, '') AS classifiers
        FROM packs JOIN progress ON progress.pack_id = packs.id LEFT JOIN trained USING (fleet_id)
        LEFT JOIN battery_checks checked ON checked.pack_id = packs.id
        WHERE chemistry = 'lead-acid' AND latest_ms IS NOT NULL AND position_ms >= reached_ms
        AND (progress.turn, coalesce(digest, '')) IS DISTINCT FROM (checked.turn, checked.classifiers)
        ORDER BY checked_at NULLS FIRST LIMIT :limit
    """
    return list(run(connection, query, limit=limit))


def mark_checked(connection: Connection, pack_id: str, turn: UUID, classifiers: str) -> None:
    query = """
        INSERT INTO battery_checks (pack_id, turn, classifiers) VALUES (:pack, :turn, :classifiers)
        ON CONFLICT (pack_id) DO UPDATE SET turn = :turn, classifiers = :classifiers, checked_at = now()
    """
    run(connection, query, pack=pack_id, turn=turn, classifiers=classifiers)
