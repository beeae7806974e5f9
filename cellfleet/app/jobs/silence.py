"""Raises an alert for each pack that has stopped reporting, and closes it when the pack is back."""

import time

from sqlalchemy import Engine

from cellfleet.app.services.times import moment
from cellfleet.app.settings import Settings
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting
from cellfleet.store import alerts, watchlist
from cellfleet.store.database import to_ms

PERIOD_S = 15

# A vehicle that is uploading its backlog has only old samples so far, but is not silent.
_BACKLOG_S = 600.0


def run(engine: Engine, settings: Settings) -> None:
    now_s, after_s = time.time(), settings.silent_after_days * 86_400
    with engine.begin() as connection:
        for pack_id, latest_ms in watchlist.no_longer_silent(connection):
            for alert in alerts.known(connection, [pack_id], ["silent"])[pack_id]:
                if alert.episode.ended_s is None:
                    back_s = latest_ms / 1000
                    alerting.close(connection, pack_id, alert, back_s if back_s > alert.episode.started_s else now_s)
        for pack in watchlist.gone_silent(connection, to_ms(now_s), to_ms(after_s), min(_BACKLOG_S, after_s)):
            episode = Episode("silent", 0, pack.since_ms / 1000 + after_s, None, _finding(pack.latest_ms))
            alerting.raise_alert(connection, pack.id, episode)


def _finding(latest_ms: int | None) -> Finding:
    if latest_ms is None:
        return Finding(severity="info", message="The pack has sent nothing since it was enrolled.")
    message = f"The pack has sent nothing since {moment(latest_ms / 1000):%Y-%m-%d %H:%M} UTC."
    return Finding(severity="warning", message=message, evidence={"last_sample_ms": latest_ms})
