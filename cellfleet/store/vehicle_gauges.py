"""What vehicles say of themselves, taken from their samples as these are stored. It outlives raw retention."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.gauges import GAUGES, ODOMETER, VEHICLE_SOC
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.store.alerts import OPEN
from cellfleet.store.database import columns, run, to_ms
from cellfleet.store.frames import Span

# The charge is kept only to be held against ours. The others change slowly.
_SOC_SLOT_MS, _SLOT_MS = 600_000, 86_400_000
_MOST_SOC_SLOTS = 1000


class Reading(NamedTuple):
    pack_id: str
    gauge: str
    time_ms: int
    value: float


def _slot_ms(gauge: str) -> int:
    return _SOC_SLOT_MS if gauge == VEHICLE_SOC else _SLOT_MS


def readings_of(pack_id: str, samples: Samples) -> Iterator[Reading]:
    """The last believable reading of each slot, from samples in rising time."""
    for gauge in samples.whole.keys() & GAUGES.keys():
        values, (lowest, highest) = samples.whole[gauge], GAUGES[gauge]
        rows = np.flatnonzero((values >= lowest) & (values <= highest))
        slots = np.rint(samples.time_s[rows] * 1000) // _slot_ms(gauge)
        for row in rows[np.diff(slots, append=np.inf) > 0]:
            yield Reading(pack_id, gauge, to_ms(samples.time_s[row]), float(values[row]))


def put(connection: Connection, readings: Sequence[Reading]) -> None:
    if not readings:
        return
    query = """
        INSERT INTO vehicle_gauges AS kept (pack_id, gauge, time_ms, value, slot)
        SELECT DISTINCT ON (pack_id, gauge, slot) * FROM unnest(
            CAST(:pack AS text[]), CAST(:gauge AS text[]), CAST(:time AS bigint[]), CAST(:value AS float8[]),
            CAST(:slot AS bigint[])
        ) AS new (pack_id, gauge, time_ms, value, slot) ORDER BY pack_id, gauge, slot, time_ms DESC, value DESC
        ON CONFLICT (pack_id, gauge, slot) DO UPDATE SET time_ms = excluded.time_ms, value = excluded.value
        WHERE (excluded.time_ms, excluded.value) > (kept.time_ms, kept.value)
    """
    rows = ((*reading, reading.time_ms // _slot_ms(reading.gauge)) for reading in readings)
    run(connection, query, **columns(rows, "pack gauge time value slot"))


def newest(connection: Connection, pack_id: str, gauge: str, limit: int) -> list[Reading]:
    query = """
        SELECT pack_id, gauge, time_ms, value FROM vehicle_gauges
        WHERE pack_id = :id AND gauge = :gauge ORDER BY slot DESC LIMIT :limit
    """
    return [Reading(*row) for row in run(connection, query, id=pack_id, gauge=gauge, limit=limit)]


def odometer_histories(connection: Connection, pack_ids: Collection[str]) -> dict[str, tuple[Floats, Floats]]:
    """Rising Unix seconds and kilometres, one point a day."""
    query = """
        SELECT pack_id, array_agg(time_ms ORDER BY slot), array_agg(value ORDER BY slot) FROM vehicle_gauges
        WHERE pack_id = ANY(:ids) AND gauge = :gauge GROUP BY pack_id
    """
    rows = run(connection, query, ids=list(pack_ids), gauge=ODOMETER)
    return {pack_id: (np.array(times_ms) / 1000, np.array(km)) for pack_id, times_ms, km in rows}


def delete(connection: Connection, span: Span) -> Span | None:
    """Returns the span of the slots that lost their reading, if any did."""
    query = """
        DELETE FROM vehicle_gauges WHERE pack_id = :pack_id AND time_ms > :after_ms AND time_ms <= :until_ms
        RETURNING time_ms
    """
    times_ms = run(connection, query, **span._asdict()).scalars().all()
    return Span(span.pack_id, min(times_ms) // _SLOT_MS * _SLOT_MS - 1, max(times_ms)) if times_ms else None


def due(connection: Connection, limit: int) -> list[str]:
    """Packs with new readings that the estimates have reached, or whose gauge is in dispute."""
    query = f"""
        SELECT pack_id FROM progress JOIN packs ON packs.id = pack_id WHERE position_ms >= reached_ms AND pack_id IN (
            (SELECT DISTINCT pack_id FROM vehicle_gauges JOIN progress USING (pack_id)
                WHERE NOT compared AND time_ms <= latest_ms LIMIT :limit)
            UNION SELECT pack_id FROM alerts WHERE kind = 'gauge_drift' AND {OPEN}
        ) AND NOT EXISTS (SELECT FROM pending WHERE pending.pack_id = packs.id AND background)
    """
    return list(run(connection, query, limit=limit).scalars())


def mark_compared(connection: Connection, pack_id: str) -> None:
    """It skips what a receiver is writing, which would otherwise wait for this transaction in turn."""
    query = """
        UPDATE vehicle_gauges SET compared = true WHERE pack_id = :id AND (gauge, slot) IN (
            SELECT gauge, slot FROM vehicle_gauges WHERE pack_id = :id AND NOT compared
            AND time_ms <= (SELECT latest_ms FROM progress WHERE pack_id = :id) FOR UPDATE SKIP LOCKED
        )
    """
    run(connection, query, id=pack_id)
    query = """
        DELETE FROM vehicle_gauges WHERE pack_id = :id AND gauge = :gauge AND slot <= (
            SELECT slot FROM vehicle_gauges WHERE pack_id = :id AND gauge = :gauge
            ORDER BY slot DESC OFFSET :most LIMIT 1
        )
    """
    run(connection, query, id=pack_id, gauge=VEHICLE_SOC, most=_MOST_SOC_SLOTS)
