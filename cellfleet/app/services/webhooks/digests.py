"""The weekly digest: when it is due, what it holds, and its words."""

from datetime import UTC, datetime, time, timedelta
from typing import Any, get_args
from zoneinfo import ZoneInfo

from pydantic import BaseModel
from sqlalchemy import Connection

from cellfleet.app.services.webhooks.notices import Notice, Section
from cellfleet.app.services.webhooks.wording import Reader, count, fleets_in_words, sentence
from cellfleet.store import digests, overview
from cellfleet.store.alerts import level
from cellfleet.store.database import Scope, json_text
from cellfleet.store.overview import STATUSES, Status
from cellfleet.store.webhooks import Day

_MOST_NAMED = 5
_WEEK = timedelta(days=7)


class AlertCounts(BaseModel):
    raised: int
    raised_critical: int
    open: int
    unacknowledged: int


class Concern(BaseModel):
    pack: str
    name: str
    reason: str


class Digest(BaseModel):
    since: datetime
    until: datetime
    fleets: list[str] | None
    vehicles: dict[Status, int]
    attention: list[Concern]
    alerts: AlertCounts


def next_due(day: Day, hour: int, time_zone: str, after: datetime) -> datetime:
    """By the local calendar, so that the hour stays when the clocks change."""
    zone = ZoneInfo(time_zone)
    today = after.astimezone(zone).date()
    first = today + timedelta(days=(get_args(Day).index(day) - today.weekday()) % 7)
    moments = (datetime.combine(date, time(hour), zone).astimezone(UTC) for date in (first, first + _WEEK))
    return next(moment for moment in moments if moment > after)


def body(connection: Connection, fleets: Scope) -> str:
    """As a webhook gets it."""
    until = datetime.now(UTC)
    totals, rows, _ = overview.read(connection, fleets, None, None, "", "", _MOST_NAMED)
    digest = Digest(
        since=until - _WEEK,
        until=until,
        fleets=fleets,
        vehicles=dict.fromkeys(STATUSES, 0) | {STATUSES[row["standing"]]: row["vehicles"] for row in totals},
        attention=[
            Concern(pack=row["id"], name=row["vehicle"] or row["name"] or row["id"], reason=_reason(row))
            for row in rows
            if STATUSES[row["standing"]] in ("critical", "warning")
        ][:_MOST_NAMED],
        alerts=AlertCounts(**digests.alert_counts(connection, fleets, until - _WEEK)._asdict()),
    )
    return json_text({"version": 1, "type": "digest", "alert": None, "digest": digest})


def _reason(row: dict[str, Any]) -> str:
    """A pack is a warning for an alert, for an error, or else for its health."""
    if (row["severity"] or 0) > level("info"):
        return str(row["message"])
    if row["error"]:
        return f"its data cannot be used: {row['error']}"
    return f"its health is {100 * row['soh_c_min']:.1f} %, under the fleet's limit of {100 * row['soh_limit']:g} %"


def digest_notice(digest: Digest, reader: Reader) -> Notice:
    footer = f"For {fleets_in_words(digest.fleets)}, from {reader.day(digest.since)} to {reader.day(digest.until)}."
    sections = [_standing(digest, reader), _alerts(digest.alerts, reader)]
    return Notice(f"Your batteries this week: {sections[0].heading}", sections, footer)


def _standing(digest: Digest, reader: Reader) -> Section:
    vehicles, link = digest.vehicles, reader.link("Open the fleet", "/")
    total, troubled = sum(vehicles.values()), vehicles["critical"] + vehicles["warning"]
    lines = [f"{concern.name}: {sentence(concern.reason)}" for concern in digest.attention]
    if unknown := total - troubled - vehicles["ok"]:
        lines.append(f"Nothing can be said yet of {count(unknown, 'vehicle')}.")
    if troubled:
        heading = f"{troubled:,} of {count(total, 'vehicle')} need{'s' * (troubled == 1)} attention"
        return Section(heading, lines, link, "critical" if vehicles["critical"] else "warning")
    heading = f"{vehicles['ok']:,} of {count(total, 'vehicle')} in order" if total else "No vehicles yet"
    return Section(heading, lines, link, "good" if total and not unknown else "neutral")


def _alerts(alerts: AlertCounts, reader: Reader) -> Section:
    lines = [f"Critical among them: {alerts.raised_critical:,}."] * bool(alerts.raised_critical)
    if alerts.open:
        lines.append(f"Still open: {alerts.open:,}. Not yet acknowledged: {alerts.unacknowledged:,}.")
    heading = f"{count(alerts.raised, 'new alert')} this week" if alerts.raised else "No new alerts this week"
    return Section(heading, lines, reader.link("Open the alerts", "/alerts") if alerts.raised or alerts.open else None)
