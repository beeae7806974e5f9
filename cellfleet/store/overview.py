"""Vehicles in the order in which they need attention. A pack that names no vehicle counts as one."""

import hashlib
from typing import Any, Literal, TypeAlias, get_args

from sqlalchemy import Connection

from cellfleet.estimators.core.errors import InputError
from cellfleet.store.ageing import IS_RETIRED
from cellfleet.store.alerts import OPEN
from cellfleet.store.database import IN_SCOPE, Record, Scope, run

Status: TypeAlias = Literal["critical", "warning", "no_data", "ok"]
STATUSES: tuple[Status, ...] = get_args(Status)

# An index into STATUSES. A lead-acid battery that has shown its resistance can be judged without its capacity.
_STANDING = """
    CASE WHEN severity = 3 THEN 0 WHEN severity = 2 OR error IS NOT NULL OR soh_c_min < CAST(soh_limit AS real) THEN 1
        WHEN latest_ms IS NULL OR soh_c_min IS NULL AND (chemistry <> 'lead-acid' OR soh_r_max IS NULL) THEN 2
        ELSE 3 END
"""
_PACKS = "packs JOIN progress ON progress.pack_id = packs.id JOIN fleets ON fleets.id = fleet_id"

# `standing` indexes STATUSES. `place` sorts vehicles: as they stood in the listing of the first page, if
# there is one, and else worst first. Those that it lacks come after it.
_QUERY = f"""
    WITH worst AS (
        SELECT DISTINCT ON (pack_id) pack_id, id, severity, count(*) OVER (PARTITION BY pack_id) AS open_alerts
        FROM alerts WHERE {OPEN} ORDER BY pack_id, severity DESC, acknowledged_at IS NULL DESC, started_ms DESC
    ), judged AS (
        SELECT packs.id, fleet_id, packs.name, soh_limit, vehicle, CAST(spec ->> 'cells' AS integer) AS cells,
            CASE WHEN chosen_by <> 'nobody' THEN chemistry END AS chemistry,
            error, soh_c_min, spec -> 'replacements' AS replacements,
            worst.id AS alert_id, coalesce(open_alerts, 0) AS open_alerts,
            coalesce(vehicle, packs.id) COLLATE "C" AS unit,
            {_STANDING} AS standing
        FROM {_PACKS} LEFT JOIN worst ON worst.pack_id = packs.id
        WHERE {IN_SCOPE} AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (severity = 3 OR NOT {IS_RETIRED})  -- a pack can still catch fire on a shelf
    ), vehicles AS (
        SELECT fleet_id, unit, min(standing) AS standing, count(*) AS packs, sum(cells) AS cells,
            concat(min(standing), 1000 + CAST(greatest(0, least(100 * min(soh_c_min), 999)) AS integer), min(id))
                COLLATE "C" AS urgency, min(id) AS first_pack,
            bool_or(:search = '' OR strpos(lower(concat_ws(' ', id, name, vehicle, fleet_id)), lower(:search)) > 0)
                AS found
        FROM judged GROUP BY fleet_id, unit
    ), wanted AS (
        SELECT vehicles.*, coalesce(to_char(number, 'FM00000000'), 'z' || urgency) COLLATE "C" AS place FROM vehicles
        LEFT JOIN unnest((SELECT vehicles FROM listings WHERE id = :listing)) WITH ORDINALITY
            AS was (first_pack, number) USING (first_pack)
        WHERE found AND (CAST(:standing AS integer) IS NULL OR standing = :standing)
    ), listed AS (SELECT * FROM wanted WHERE place > :after ORDER BY place LIMIT :limit)
    SELECT (
        SELECT json_agg(totals) FROM (
            SELECT standing, count(*) AS vehicles, sum(packs) AS packs, sum(cells) AS cells FROM vehicles GROUP BY 1
        ) totals
    ), (
        SELECT json_agg(shown ORDER BY place, standing, chemistry IS NOT DISTINCT FROM 'lead-acid', id) FROM (
            SELECT place, judged.*, kind, severity, cell, message, acknowledged_at IS NOT NULL AS acknowledged
            FROM listed JOIN judged USING (fleet_id, unit)
            LEFT JOIN alerts ON (alerts.pack_id, alerts.id) = (judged.id, alert_id)
        ) shown
    ), ARRAY(SELECT first_pack FROM wanted WHERE :listing = '' ORDER BY place)
"""


def read(
    connection: Connection,
    scope: Scope,
    fleet_id: str | None,
    status: Status | None,
    search: str,
    cursor: str,
    limit: int,
) -> tuple[list[dict[str, Any]], list[dict[str, Any]], str | None]:
    """Totals for each standing, whatever the status and search; the packs of a page of vehicles; the next cursor."""
    listing, _, after = cursor.partition(".")
    if cursor and not run(connection, "SELECT FROM listings WHERE id = :id", id=listing).rowcount:
        raise InputError("the cursor is not one that this list gave in the last hour; start from the first page")
    wanted = {"fleet": fleet_id, "standing": STATUSES.index(status) if status else None, "search": search}
    paging = {"listing": listing, "after": after, "limit": limit + 1}
    totals, packs, order = run(connection, _QUERY, scope=scope, **paging, **wanted).one()
    places = sorted({pack["place"] for pack in packs or []})
    shown = [pack for pack in packs or [] if len(places) <= limit or pack["place"] < places[limit]]
    if len(places) <= limit:
        return totals or [], shown, None
    return totals, shown, f"{listing}.{places[limit - 1]}" if listing else f"{_keep(connection, order)}.{limit:08}"


def of_pack(connection: Connection, pack_id: str) -> Record:
    """Its `standing`, as in the list, its fleet's `soh_limit`, and whether it is `retired`."""
    query = f"""
        SELECT {_STANDING} AS standing, soh_limit, {IS_RETIRED} AS retired FROM {_PACKS},
        LATERAL (SELECT max(severity) AS severity FROM alerts WHERE pack_id = packs.id AND {OPEN}) AS worst
        WHERE packs.id = :id
    """
    return run(connection, query, id=pack_id).one()


def _keep(connection: Connection, order: list[str]) -> str:
    """A vehicle's place changes with its alerts, so paging by it would skip one that moved up."""
    listing = hashlib.sha256(" ".join(order).encode()).hexdigest()[:16]
    query = """
        WITH expired AS (
            DELETE FROM listings WHERE id IN (
                SELECT id FROM listings WHERE used_at < now() - interval '1 hour' AND id <> :id FOR UPDATE SKIP LOCKED
            )
        )
        INSERT INTO listings (id, vehicles) VALUES (:id, :vehicles) ON CONFLICT (id) DO UPDATE SET used_at = now()
    """
    run(connection, query, id=listing, vehicles=order)
    return listing
