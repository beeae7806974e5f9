"""What one reader of the live stream has been told, and what comes next.

Every change of an alert is told once, in order. Of estimates only the newest are, so a slow reader never lags.
"""

import time
from collections import deque
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.app.services import latest_states, pack_figures
from cellfleet.store import alert_news, estimate_marks, latest, packs
from cellfleet.store.alert_news import Kept
from cellfleet.store.database import Scope, json_text

_ALERTS_AT_ONCE = 500
_PACKS_AT_ONCE, _PACKS_WITH_CELLS_AT_ONCE = 50, 5
_GAP = json_text({"detail": "some changes of alerts are no longer kept; read /v1/alerts afresh"})


class Wanted(NamedTuple):
    pack_id: str | None
    estimates: bool
    cells: bool
    every_s: float


class Event(NamedTuple):
    name: str | None  # None: it only moves the reader's position on
    data: str | None
    position: int | None = None


class Reader:
    def __init__(self, wanted: Wanted, position: int | None) -> None:
        """With no position, it begins at the present."""
        self._wanted, self._position = wanted, position
        self._is_open = self._has_more_alerts = False
        self._marks: dict[str, int] = {}
        self._changed = deque[str]()
        self._next_look_s = 0.0

    @property
    def is_behind(self) -> bool:
        return self._has_more_alerts or bool(self._changed)

    def next_events(self, connection: Connection, scope: Scope) -> list[Event]:
        """A bounded amount of work. Alerts never wait for a large fleet's estimates."""
        events = self._alerts(connection, scope)
        if not self._wanted.estimates:
            return events
        if not self._changed and time.monotonic() >= self._next_look_s:
            events += self._look(connection, scope)
        return events + self._estimates(connection, scope)

    def _alerts(self, connection: Connection, scope: Scope) -> list[Event]:
        kept = alert_news.number(connection)
        connection.commit()
        after = kept.until if self._position is None else self._position
        events = [] if self._is_open else [Event("open", json_text({"version": 1}), after)]
        if not kept.after <= after <= kept.until:
            after = kept.until
            events.append(Event("gap", _GAP, after))
        news = alert_news.read(connection, scope, self._wanted.pack_id, Kept(after, kept.until), _ALERTS_AT_ONCE)
        events += [Event(each.type, each.body, each.position) for each in news]
        told = news[-1].position if news else after
        self._is_open, self._has_more_alerts = True, len(news) == _ALERTS_AT_ONCE
        self._position = told if self._has_more_alerts else kept.until
        # Past other fleets' news, or the reader of a quiet fleet would come back with a position that is too old.
        return events + [Event(None, None, self._position)] * (self._position != told)

    def _look(self, connection: Connection, scope: Scope) -> list[Event]:
        before, self._marks = self._marks, estimate_marks.read(connection, scope, self._wanted.pack_id)
        self._changed.extend(pack_id for pack_id, mark in self._marks.items() if before.get(pack_id) != mark)
        self._next_look_s = time.monotonic() + self._wanted.every_s
        return [Event("pack.removed", json_text({"pack": pack_id})) for pack_id in sorted(before.keys() - self._marks)]

    def _estimates(self, connection: Connection, scope: Scope) -> list[Event]:
        most = _PACKS_WITH_CELLS_AT_ONCE if self._wanted.cells else _PACKS_AT_ONCE
        pack_ids = [self._changed.popleft() for _ in range(min(most, len(self._changed)))]
        if not pack_ids:
            return []
        found = packs.by_id(connection, pack_ids, scope)
        newest, events = latest.by_id(connection, found), []
        for pack in map(found.get, pack_ids):
            if pack:
                item = {"pack": pack.id, "fleet": pack.fleet_id, "vehicle": pack.vehicle, "name": pack.name}
                item |= pack_figures.of_pack(pack, newest.get(pack.id))
                cells = self._wanted.cells and {"cells": latest_states.latest_items(pack, newest.get(pack.id), False)}
                events.append(Event("estimate", json_text(item | (cells or {}))))
        return events
