"""Alerts: one row for each episode, with what people and webhooks have made of it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import ADVICE, SEVERITIES, TITLES, Finding, Kind, Severity
from cellfleet.store.database import IN_SCOPE, Record, Scope, json_text, run, to_ms

OPEN = "(ended_ms IS NULL AND NOT withdrawn)"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Acknowledgement(BaseModel):
    by: str
    at: datetime
    note: str | None


class Alert(BaseModel):
    """As the API and webhooks show it."""

    id: int
    pack: str
    fleet: str
    vehicle: str | None
    kind: Kind
    severity: Severity = Field(description="The highest that the episode reached.")
    cell: int | None = Field(description="The cell most concerned, if there is one.")
    cells: list[int] = Field(description="All cells concerned.")
    started_at: datetime = Field(description="On the vehicle's clock.")
    ended_at: datetime | None = Field(description="Null while it is open.")
    raised_at: datetime = Field(description="When the backend found it.")
    title: str = Field(description="The kind, in plain words.")
    message: str
    advice: str
    evidence: dict[str, Any]
    acknowledgement: Acknowledgement | None
    withdrawn: bool = Field(description="Late data or corrected settings showed that it did not happen.")
    revision: int = Field(description="Rises with every change.")


class Known(NamedTuple):
    id: int
    withdrawn: bool
    episode: Episode


@dataclass(frozen=True, slots=True)
class Filter:
    """None lets everything through."""

    after_ms: int
    until_ms: int
    pack: str | None = None
    fleet: str | None = None
    open: bool | None = None
    acknowledged: bool | None = None
    withdrawn: bool = False
    severities: list[Severity] | None = None
    kinds: list[Kind] | None = None
    cell: int | None = None


_SELECT = "SELECT alerts.*, fleet_id, vehicle FROM alerts JOIN packs ON packs.id = pack_id"


def _finding(row: Record) -> dict[str, Any]:
    plain = {name: getattr(row, name) for name in ("message", "cell", "cells", "evidence")}
    return plain | {"severity": SEVERITIES[row.severity - 1]}


def _alert(row: Record) -> Alert:
    return Alert(
        id=row.id,
        pack=row.pack_id,
        fleet=row.fleet_id,
        vehicle=row.vehicle,
        kind=row.kind,
        started_at=_EPOCH + timedelta(milliseconds=row.started_ms),
        ended_at=None if row.ended_ms is None else _EPOCH + timedelta(milliseconds=row.ended_ms),
        raised_at=row.raised_at,
        title=TITLES[row.kind],
        advice=ADVICE[row.kind],
        acknowledgement=row.acknowledged_at
        and Acknowledgement(by=row.acknowledged_by, at=row.acknowledged_at, note=row.note),
        withdrawn=row.withdrawn,
        revision=row.revision,
        **_finding(row),
    )


def level(severity: Severity) -> int:
    """As the tables hold it: 1 to 3."""
    return SEVERITIES.index(severity) + 1


def get(connection: Connection, scope: Scope, alert_id: int) -> Alert | None:
    row = run(connection, f"{_SELECT} WHERE alerts.id = :id AND {IN_SCOPE}", id=alert_id, scope=scope).first()
    return _alert(row) if row else None


def page(connection: Connection, scope: Scope, wanted: Filter, before: tuple[int, int], limit: int) -> list[Alert]:
    """Newest first, from just before a (started_ms, id)."""
    query = f"""
        {_SELECT} WHERE {IN_SCOPE} AND withdrawn = :withdrawn AND (started_ms, alerts.id) < (:before_ms, :before_id)
        AND started_ms <= :until_ms AND (ended_ms IS NULL OR ended_ms > :after_ms)
        AND (CAST(:pack AS text) IS NULL OR pack_id = :pack)
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (CAST(:open AS boolean) IS NULL OR {OPEN} = :open)
        AND (CAST(:acknowledged AS boolean) IS NULL OR (acknowledged_at IS NOT NULL) = :acknowledged)
        AND (CAST(:levels AS smallint[]) IS NULL OR severity = ANY(CAST(:levels AS smallint[])))
        AND (CAST(:kinds AS text[]) IS NULL OR kind = ANY(CAST(:kinds AS text[])))
        AND (CAST(:cell AS integer) IS NULL OR :cell = ANY(cells))
        ORDER BY started_ms DESC, alerts.id DESC LIMIT :limit
    """
    levels = [level(severity) for severity in wanted.severities] if wanted.severities else None
    bounds = {"before_ms": before[0], "before_id": before[1], "limit": limit}
    return [_alert(row) for row in run(connection, query, scope=scope, levels=levels, **bounds, **asdict(wanted))]


def known(connection: Connection, pack_ids: Collection[str], kinds: Collection[Kind]) -> dict[str, list[Known]]:
    """Every episode ever raised, the acknowledged ones first."""
    query = """
        SELECT * FROM alerts WHERE pack_id = ANY(:ids) AND kind = ANY(:kinds)
        ORDER BY acknowledged_at IS NULL, id
    """
    found: dict[str, list[Known]] = {pack_id: [] for pack_id in pack_ids}
    for row in run(connection, query, ids=list(pack_ids), kinds=list(kinds)):
        ended_s = None if row.ended_ms is None else row.ended_ms / 1000
        episode = Episode(row.kind, row.channel, row.started_ms / 1000, ended_s, Finding(**_finding(row)))
        found[row.pack_id].append(Known(row.id, row.withdrawn, episode))
    return found


def _values(episode: Episode) -> dict[str, Any]:
    return episode.finding.model_dump() | {
        "severity": level(episode.finding.severity),
        "evidence": json_text(episode.finding.evidence),
        "started_ms": to_ms(episode.started_s),
        "ended_ms": None if episode.ended_s is None else to_ms(episode.ended_s),
    }


def add(connection: Connection, pack_id: str, episode: Episode, split_from: int | None = None) -> int:
    """One that was split from another alert takes over its acknowledgement."""
    query = """
        INSERT INTO alerts (pack_id, kind, channel, started_ms, ended_ms, severity, cell, cells, message, evidence,
            acknowledged_by, acknowledged_at, note)
        SELECT :pack, :kind, :channel, :started_ms, :ended_ms, :severity, :cell, CAST(:cells AS integer[]), :message,
            CAST(:evidence AS jsonb), acknowledged_by, acknowledged_at, note
        FROM (SELECT) AS one LEFT JOIN alerts ON pack_id = :pack AND id = :source RETURNING id
    """
    names = {"pack": pack_id, "kind": episode.kind, "channel": episode.channel, "source": split_from}
    return int(run(connection, query, **names, **_values(episode)).scalar_one())


def revise(connection: Connection, pack_id: str, alert_id: int, episode: Episode, withdrawn: bool = False) -> None:
    query = """
        UPDATE alerts SET started_ms = :started_ms, ended_ms = :ended_ms, severity = :severity, cell = :cell,
            cells = CAST(:cells AS integer[]), message = :message, evidence = CAST(:evidence AS jsonb),
            withdrawn = :withdrawn, revision = revision + 1
        WHERE pack_id = :pack AND id = :id
    """
    run(connection, query, pack=pack_id, id=alert_id, withdrawn=withdrawn, **_values(episode))


def acknowledge(connection: Connection, pack_id: str, alert_id: int, by: str | None, note: str | None = None) -> None:
    """By nobody takes the acknowledgement back."""
    query = """
        UPDATE alerts SET acknowledged_by = :by, note = :note, revision = revision + 1,
            acknowledged_at = CASE WHEN CAST(:by AS text) IS NOT NULL THEN now() END
        WHERE pack_id = :pack AND id = :id
    """
    run(connection, query, pack=pack_id, id=alert_id, by=by, note=note)
