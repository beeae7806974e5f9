"""Keeps the alerts in step with the episodes that the estimates show, and announces what is news."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.estimators.monitors.alarms.episodes import Episode, episodes_of, pair
from cellfleet.estimators.monitors.alarms.kinds import ALARM_EVENT, MONITORED_KINDS, RESET_EVENT, Kind
from cellfleet.ingest.estimating.turns import Turn
from cellfleet.store import alerts, events, rewinds, webhooks
from cellfleet.store.alerts import Known
from cellfleet.store.database import END_MS
from cellfleet.store.frames import Span
from cellfleet.store.webhooks import Change

# For an alert that a job raises, of a kind that monitors raise too. No alarm has this channel.
JOB_CHANNEL = 2 * MAX_CELLS + 1

_EVENTS = (ALARM_EVENT, RESET_EVENT)
# Far more than a troubled pack gives in its life. Alerts older than these are left as they are.
_MOST_EVENTS = 4000
# These follow from a few readings, without any estimate.
_SAFETY_KINDS: tuple[Kind, ...] = (
    "thermal_runaway",
    "over_voltage",
    "under_voltage",
    "over_temperature",
    "cold_charging",
    "hot_spot",
)


def update_alerts(connection: Connection, turns: Sequence[Turn]) -> None:
    """Call it after the turns' events are written. It costs nothing unless one can have changed an alert."""
    # Midway through a rewind the events are part new and part old, so the alerts wait for its last turn.
    due = {
        turn.pack.id: turn
        for turn in turns
        if turn.run.position_ms >= turn.claim.reached_ms
        and (turn.rewrites or any(event.kind in _EVENTS for event in turn.found))
    }
    if not due:
        return
    for pack_id, every in alerts.known(connection, due, MONITORED_KINDS).items():
        turn, known = due[pack_id], [alert for alert in every if alert.episode.channel != JOB_CHANNEL]
        if known or turn.rewrites or any(event.kind == ALARM_EVENT for event in turn.found):
            _reconcile(connection, pack_id, known, turn.claim.reached_ms / 1000, turn.run.position_ms / 1000)


def raise_early(connection: Connection, pack_id: str, found: Sequence[Event]) -> None:
    """Open, escalate and close safety alerts from the newest events alone, while earlier ones are being remade."""
    alarms = [event for event in found if event.kind == ALARM_EVENT and event.data.get("kind") in _SAFETY_KINDS]
    if not alarms:
        return
    known = alerts.known(connection, [pack_id], _SAFETY_KINDS)[pack_id]
    standing = [alert for alert in known if alert.episode.ended_s is None and not alert.withdrawn]
    followed = episodes_of([*(_opening(alert.episode) for alert in standing), *alarms])
    by_start = {(alert.episode.kind, alert.episode.channel, alert.episode.started_s): alert for alert in standing}
    for episode in followed:
        if alert := by_start.get((episode.kind, episode.channel, episode.started_s)):
            revise(connection, pack_id, alert, episode)
        else:
            raise_alert(connection, pack_id, episode)


def _opening(episode: Episode) -> Event:
    alarm = {"kind": episode.kind, "channel": episode.channel, "finding": episode.finding, "since_s": episode.started_s}
    return Event(ALARM_EVENT, episode.started_s, alarm)


def _reconcile(connection: Connection, pack_id: str, known: Sequence[Known], seen_s: float, until_s: float) -> None:
    """Make the known alerts say what the events do. Those that are not found again are withdrawn."""
    stored = events.read(connection, Span(pack_id, -1, END_MS), _EVENTS, _MOST_EVENTS, newest_first=True)[::-1]
    found = episodes_of(sorted(stored, key=lambda event: (event.time_s, event.kind != RESET_EVENT)))
    settled_s = stored[0].time_s if len(stored) == _MOST_EVENTS else -math.inf
    standing = [alert for alert in known if not alert.withdrawn]
    for reset_s in (event.time_s for event in stored if event.kind == RESET_EVENT):
        found = _joined_over(reset_s, found, [alert.episode for alert in standing], seen_s)
    pairs = pair(found, [alert.episode for alert in standing], seen_s)
    for index, place in pairs.items():
        revise(connection, pack_id, standing[place], found[index])
    for place in sorted(set(range(len(standing))).difference(pairs.values())):
        started_s = standing[place].episode.started_s
        if started_s > settled_s and not (started_s > until_s and rewinds.has_frames_put_off(connection, pack_id)):
            withdraw(connection, pack_id, standing[place])

    others = [episode for index, episode in enumerate(found) if index not in pairs]
    withdrawn = [alert for alert in known if alert.withdrawn]
    pairs = pair(others, [alert.episode for alert in withdrawn], seen_s)
    for index, episode in enumerate(others):
        if index in pairs and episode.started_s <= seen_s:
            revise(connection, pack_id, withdrawn[pairs[index]], episode)
        elif whole := next((alert for alert in standing if _is_part(episode, alert.episode, seen_s)), None):
            alerts.add(connection, pack_id, episode, split_from=whole.id)
        else:
            raise_alert(connection, pack_id, episode)


def _joined_over(reset_s: float, found: list[Episode], known: Sequence[Episode], seen_s: float) -> list[Episode]:
    """A run that starts from records has to find its open alarms anew. They are still the episodes that they were."""
    for whole in known:
        until_s = seen_s if whole.ended_s is None else whole.ended_s
        if not whole.started_s < reset_s < until_s:
            continue
        alike = [episode for episode in found if (episode.kind, episode.channel) == (whole.kind, whole.channel)]
        cut = [episode for episode in alike if episode.ended_s == reset_s and episode.started_s < reset_s]
        parts = cut + [episode for episode in alike if reset_s <= episode.started_s <= until_s]
        if cut and len(parts) > 1:
            worst = max(reversed(parts), key=lambda episode: episode.rank)
            joined = replace(cut[0], ended_s=parts[-1].ended_s, finding=worst.finding)
            found = [joined if episode is cut[0] else episode for episode in found if episode not in parts[1:]]
    return found


def _is_part(episode: Episode, whole: Episode, seen_s: float) -> bool:
    """Where a recompute splits an episode, the parts that are over are no news."""
    over = episode.ended_s is not None and episode.started_s <= seen_s
    return over and episode.rank <= whole.rank and episode.touches(whole)


def raise_alert(connection: Connection, pack_id: str, episode: Episode) -> None:
    alert_id = alerts.add(connection, pack_id, episode)
    _announce(connection, alert_id, "alert.opened")
    if episode.ended_s is not None:
        _announce(connection, alert_id, "alert.closed")


def close(connection: Connection, pack_id: str, alert: Known, ended_s: float) -> None:
    revise(connection, pack_id, alert, replace(alert.episode, ended_s=max(ended_s, alert.episode.started_s)))


def revise(connection: Connection, pack_id: str, alert: Known, episode: Episode) -> None:
    before = alert.episode
    if episode == before and not alert.withdrawn:
        return
    alerts.revise(connection, pack_id, alert.id, episode)
    was_open, is_open = before.ended_s is None and not alert.withdrawn, episode.ended_s is None
    if episode.rank > before.rank:
        # Whoever acknowledged it saw something milder.
        alerts.acknowledge(connection, pack_id, alert.id, by=None)
        _announce(connection, alert.id, "alert.escalated")
    elif is_open and not was_open:
        _announce(connection, alert.id, "alert.opened")
    if was_open and not is_open:
        _announce(connection, alert.id, "alert.closed")


def withdraw(connection: Connection, pack_id: str, alert: Known) -> None:
    alerts.revise(connection, pack_id, alert.id, alert.episode, withdrawn=True)
    if alert.episode.ended_s is None:
        _announce(connection, alert.id, "alert.withdrawn")


def _announce(connection: Connection, alert_id: int, change: Change) -> None:
    if alert := alerts.get(connection, None, alert_id):
        webhooks.announce(connection, change, alert)
