"""Keeps each pack's survey of its ageing up to date, and the `worn` alerts in step with those."""

import logging
import time
from dataclasses import replace

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.services.ageing.report import SURE_SDS
from cellfleet.app.services.ageing.survey import Survey, survey
from cellfleet.app.settings import Settings
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting
from cellfleet.store import ageing, alerts, packs
from cellfleet.store.database import Record
from cellfleet.store.packs import Pack

PERIOD_S = 4
CAN_WAIT = True

_MOST_S = 1.0  # which bounds what the job takes from the estimates
_MOST_PACKS = 200

_log = logging.getLogger(__name__)


def run(engine: Engine, _: Settings) -> None:
    until_s = time.monotonic() + _MOST_S
    with engine.connect() as connection:
        due = ageing.due(connection, _MOST_PACKS)
    for row in due:
        with engine.begin() as connection:
            if pack := packs.get(connection, None, row.id):
                ageing.put(connection, row, _survey(connection, pack))
        if time.monotonic() > until_s:
            break
    with engine.begin() as connection:
        for row in ageing.near_limit(connection):
            _judge(connection, row)


def _survey(connection: Connection, pack: Pack) -> Survey:
    """A pack that fails would otherwise stay first in the line, and hold up all the others."""
    try:
        return survey(connection, pack)
    except SQLAlchemyError:
        raise
    except Exception:
        _log.exception("could not survey a pack", extra={"pack": pack.id})
        return {"soh_c_unknown": "its history could not be read"}


def _judge(connection: Connection, row: Record) -> None:
    """It opens when the whole interval is under the limit, and stands until the best guess is not."""
    soh_c, sd = row.survey.get("soh_c"), row.survey.get("soh_c_sd", 0.0)
    is_under = soh_c is not None and soh_c < row.soh_limit and not row.retired
    if row.told is None and not (is_under and soh_c + SURE_SDS * sd < row.soh_limit):
        return
    finding = _finding(soh_c, sd, row.soh_limit) if is_under else None
    if finding and finding.evidence == row.told:
        return
    known = alerts.known(connection, [row.id], ["worn"])[row.id]
    standing = next((alert for alert in known if alert.episode.ended_s is None), None)
    time_s = row.survey.get("time_s", time.time())
    if standing and finding:
        alerting.revise(connection, row.id, standing, replace(standing.episode, finding=finding))
    elif standing:
        alerting.close(connection, row.id, standing, time_s)
    elif finding:
        alerting.raise_alert(connection, row.id, Episode("worn", 0, time_s, None, finding))


def _finding(soh_c: float, sd: float, limit: float) -> Finding:
    message = (
        f"The battery holds about {100 * soh_c:.0f} % of what it held when new, "
        f"which is under the fleet's limit of {100 * limit:.3g} %."
    )
    evidence = {"soh_c": round(soh_c, 2), "soh_c_sd": round(sd, 3), "soh_limit": limit}
    return Finding(severity="warning", message=message, evidence=dict(evidence))
