"""Keeps the alerts in step with the episodes that the estimates show, and announces what is news."""

from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Connection

from cellfleet.estimators.alarms.episodes import Episode, episodes_of, pair
from cellfleet.estimators.alarms.kinds import ALARM_EVENT, MONITORED_KINDS, RESET_EVENT
from cellfleet.ingest.turns import Turn
from cellfleet.store import alerts, events, webhooks
from cellfleet.store.alerts import Known
from cellfleet.store.database import END_MS
from cellfleet.store.frames import Span
from cellfleet.store.webhooks import Change

_EVENTS = (ALARM_EVENT, RESET_EVENT)


def update_alerts(connection: Connection, turns: Sequence[Turn]) -> None:
    """Call it after the turns' events are written. It costs nothing unless one can have changed an alert."""
    # Midway through a rewind the events are part new and part old, so the alerts wait for its last turn.
    changed = {
        turn.pack.id: any(event.kind == ALARM_EVENT for event in turn.found) or turn.rewrites
        for turn in turns
        if turn.run.position_ms >= turn.claim.reached_ms
        and (turn.rewrites or any(event.kind in _EVENTS for event in turn.found))
    }
    if not changed:
        return
    for pack_id, known in alerts.known(connection, changed, MONITORED_KINDS).items():
        if known or changed[pack_id]:
            found = events.read(connection, Span(pack_id, -1, END_MS), _EVENTS, None)
            found.sort(key=lambda event: (event.time_s, event.kind != RESET_EVENT))
            _reconcile(connection, pack_id, episodes_of(found), known)


def _reconcile(connection: Connection, pack_id: str, found: Sequence[Episode], known: Sequence[Known]) -> None:
    """Make the known alerts say what was found. Those that were not found again are withdrawn."""
    places = pair(found, [alert.episode for alert in known])
    for episode, place in zip(found, places, strict=True):
        if place is None:
            _add(connection, pack_id, episode, known)
        else:
            _revise(connection, pack_id, known[place], episode)
    for place in sorted(set(range(len(known))).difference(places)):
        alert = known[place]
        if not alert.withdrawn:
            alerts.revise(connection, pack_id, alert.id, alert.episode, withdrawn=True)
            if alert.episode.ended_s is None:
                _announce(connection, alert.id, "alert.withdrawn")


def raise_alert(connection: Connection, pack_id: str, episode: Episode) -> None:
    alert_id = alerts.add(connection, pack_id, episode)
    _announce(connection, alert_id, "alert.opened")
    if episode.ended_s is not None:
        _announce(connection, alert_id, "alert.closed")


def close(connection: Connection, pack_id: str, alert: Known, ended_s: float) -> None:
    _revise(connection, pack_id, alert, replace(alert.episode, ended_s=max(ended_s, alert.episode.started_s)))


def _revise(connection: Connection, pack_id: str, alert: Known, episode: Episode) -> None:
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


def _add(connection: Connection, pack_id: str, episode: Episode, known: Sequence[Known]) -> None:
    """Where a recompute splits an episode, the parts that are over are no news."""
    for alert in known:
        whole = alert.episode
        inside = whole.ended_s is not None and whole.started_s <= episode.started_s < whole.ended_s
        if inside and whole.touches(episode) and episode.ended_s is not None and episode.rank <= whole.rank:
            alerts.add(connection, pack_id, episode, split_from=alert.id)
            return
    raise_alert(connection, pack_id, episode)


def _announce(connection: Connection, alert_id: int, change: Change) -> None:
    if alert := alerts.get(connection, None, alert_id):
        webhooks.announce(connection, change, alert)
