"""Raises an alert, with the cause, for each pack that sends data which gives no estimates."""

import time

import numpy as np
from sqlalchemy import Connection, Engine

from cellfleet.app.settings import Settings
from cellfleet.estimators.core.samples import HIGHEST_BATTERY_V
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting, runs, stored
from cellfleet.store import alerts, packs, watchlist
from cellfleet.store.database import END_MS, Record
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

PERIOD_S = 5
CAN_WAIT = True

_FEWEST_IN_A_ROW = 3  # for a pack that has estimates: one damaged frame is no news
_READINGS_LOOKED_AT = 1000
_REFUSED, _UNREAD = range(2)


def run(engine: Engine, _: Settings) -> None:
    with engine.begin() as connection:
        for row in watchlist.unusable(connection, _FEWEST_IN_A_ROW):
            known = alerts.known(connection, [row.id], ["unusable_data"])[row.id]
            standing = {alert.episode.channel: alert for alert in known if alert.episode.ended_s is None}
            for channel, holds in ((_REFUSED, row.refused), (_UNREAD, row.unread)):
                if holds and channel not in standing:
                    finding = Finding(severity="warning", message=_message(connection, row, channel))
                    alerting.raise_alert(
                        connection, row.id, Episode("unusable_data", channel, time.time(), None, finding)
                    )
                elif not holds and channel in standing:
                    alerting.close(connection, row.id, standing[channel], time.time())


def _message(connection: Connection, row: Record, channel: int) -> str:
    if channel == _REFUSED:
        reason = "".join(letter if letter.isprintable() else " " for letter in row.reason[:400])
        return f"The pack's frames are being set aside: {reason.rstrip('.')}."
    cause = _why_unread(connection, packs.by_id(connection, [row.id])[row.id])
    return f"No voltage of this pack has been valid, so there are no estimates. {cause}"


def _why_unread(connection: Connection, pack: Pack) -> str:
    pieces = stored.samples(connection, pack, Span(pack.id, -1, END_MS), _READINGS_LOOKED_AT)
    samples = next(pieces, stored.no_samples(pack))
    voltage_v = (samples.mean_cell(pack.spec.cells) if pack.spec.totals_only else samples).voltage_v
    if np.isnan(voltage_v).all():
        return "Its samples have no pack_voltage_v." if pack.spec.totals_only else "Its samples have no voltage."
    usual_v = np.nanmedian(voltage_v)
    lowest_v, highest_v = runs.model_of(connection, pack).voltage_limits_v(pack.spec)
    is_millivolts = usual_v > HIGHEST_BATTERY_V and lowest_v / 2 < usual_v / 1000 < 2 * highest_v
    remedy = "That looks like millivolts: send volts." if is_millivolts else "Check the model and the count of cells."
    return f"A cell reads about {usual_v:.5g} V, where {lowest_v:g} to {highest_v:g} V is expected. {remedy}"
