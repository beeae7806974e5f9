"""Vehicles in the order in which they need attention. A pack that names no vehicle counts as one."""

from typing import Any, Literal, TypeAlias, get_args

from sqlalchemy import Connection

from cellfleet.store.alerts import OPEN
from cellfleet.store.database import IN_SCOPE, Scope, run

Status: TypeAlias = Literal["critical", "warning", "no_data", "ok"]
STATUSES: tuple[Status, ...] = get_args(Status)

# `standing` indexes STATUSES. `place` sorts vehicles and serves as the cursor.
_QUERY = f"""
    WITH worst AS (
        SELECT DISTINCT ON (pack_id) pack_id, id, severity, count(*) OVER (PARTITION BY pack_id) AS open_alerts
        FROM alerts WHERE {OPEN} ORDER BY pack_id, severity DESC, acknowledged_at IS NULL DESC, started_ms DESC
    ), judged AS (
        SELECT packs.id, fleet_id, name, vehicle, chemistry, CAST(spec ->> 'cells' AS integer) AS cells,
            error, soh_c_min, spec -> 'replacements' AS replacements,
            worst.id AS alert_id, coalesce(open_alerts, 0) AS open_alerts,
            coalesce(vehicle, packs.id) COLLATE "C" AS unit,
            CASE WHEN severity = 3 THEN 0 WHEN severity = 2 OR error IS NOT NULL THEN 1
                WHEN latest_ms IS NULL THEN 2 ELSE 3 END AS standing
        FROM packs JOIN progress ON progress.pack_id = packs.id LEFT JOIN worst ON worst.pack_id = packs.id
        WHERE {IN_SCOPE} AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
    ), vehicles AS (
        SELECT fleet_id, unit, min(standing) AS standing, count(*) AS packs, sum(cells) AS cells,
            concat(min(standing), to_char(greatest(0, least(100 * min(soh_c_min), 999)), 'FM000'), min(id))
                COLLATE "C" AS place,
            bool_or(strpos(lower(concat_ws(' ', id, name, vehicle, fleet_id)), lower(:search)) > 0) AS found
        FROM judged GROUP BY fleet_id, unit
    ), listed AS (
        SELECT * FROM vehicles
        WHERE found AND place > :after AND (CAST(:standing AS integer) IS NULL OR standing = :standing)
        ORDER BY place LIMIT :limit
    )
    SELECT (
        SELECT json_agg(totals) FROM (
            SELECT standing, count(*) AS vehicles, sum(packs) AS packs, sum(cells) AS cells FROM vehicles GROUP BY 1
        ) totals
    ), (
        SELECT json_agg(shown ORDER BY place, standing, chemistry = 'lead-acid', id) FROM (
            SELECT place, judged.*, kind, severity, cell, message, acknowledged_at IS NOT NULL AS acknowledged
            FROM listed JOIN judged USING (fleet_id, unit)
            LEFT JOIN alerts ON (alerts.pack_id, alerts.id) = (judged.id, alert_id)
        ) shown
    )
"""


def read(
    connection: Connection,
    scope: Scope,
    fleet_id: str | None,
    status: Status | None,
    search: str,
    after: str,
    limit: int,
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Totals for each standing, whatever the status and search; and the packs of a page of vehicles, in order."""
    wanted = {"fleet": fleet_id, "standing": STATUSES.index(status) if status else None, "search": search}
    totals, packs = run(connection, _QUERY, scope=scope, after=after, limit=limit, **wanted).one()
    return totals or [], packs or []
