"""Alerts for a 12 V battery of the wrong type, or one that seems swapped.

The fleet's classifiers can change without any new sample, so these are no matter for the monitor.
"""

from collections.abc import Sequence

from sqlalchemy import Connection, Engine

from cellfleet.app.services.battery_types import assess_pack
from cellfleet.app.settings import Settings
from cellfleet.estimators.lead_acid.battery_type.assess import Assessment, fitted_at_s
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Facts, Finding
from cellfleet.ingest.estimating import alerting
from cellfleet.store import alerts, packs, watchlist
from cellfleet.store.alerts import Known
from cellfleet.store.packs import Pack

PERIOD_S = 5
CAN_WAIT = True

_PACKS_A_RUN = 5  # which bounds what the job takes from the estimates
_SWAP_STANDS_S = 30 * 86_400.0
_SAME_SWAP_S = 2 * 86_400.0  # late captures can move the time of a swap


def run(engine: Engine, settings: Settings) -> None:
    with engine.connect() as connection:
        due = watchlist.unchecked_batteries(connection, _PACKS_A_RUN)
    for row in due:
        with engine.begin() as connection:
            if pack := packs.get(connection, None, row.id):
                _check(connection, pack, row.latest_ms / 1000)
                watchlist.mark_checked(connection, pack.id, row.turn, row.classifiers)


def _check(connection: Connection, pack: Pack, latest_s: float) -> None:
    wrong = alerts.known(connection, [pack.id], ["wrong_battery_type"])[pack.id]
    swaps = alerts.known(connection, [pack.id], ["battery_swapped"])[pack.id]
    for cell in range(1, pack.spec.followed.cells + 1):
        found = assess_pack(connection, pack, cell)
        _check_type(connection, pack, cell, found, [one for one in wrong if one.episode.channel == cell], latest_s)
        _check_swap(connection, pack, cell, found, [one for one in swaps if one.episode.channel == cell], latest_s)


def _check_type(
    connection: Connection, pack: Pack, cell: int, found: Assessment, known: Sequence[Known], latest_s: float
) -> None:
    standing = next((alert for alert in known if alert.episode.ended_s is None), None)
    if found.wrong_type and standing is None:
        caveat = found.warning or ""
        message = f"This start-stop vehicle seems to have an ordinary battery, or a badly worn one. {caveat}".strip()
        started_s = max([found.since_s or latest_s, *(alert.episode.ended_s or 0.0 for alert in known)])
        finding = Finding(severity="warning", message=message, cell=cell, cells=[cell], evidence=_evidence(found))
        alerting.raise_alert(connection, pack.id, Episode("wrong_battery_type", cell, started_s, None, finding))
    elif standing and not found.wrong_type:
        changed_s = max(fitted_at_s(pack.spec, cell), found.swapped_s or 0.0)
        if changed_s > standing.episode.started_s:
            alerting.close(connection, pack.id, standing, changed_s)
        # A classifier that abstains has not cleared the battery.
        elif found.type or not pack.spec.start_stop:
            alerting.close(connection, pack.id, standing, latest_s)


def _check_swap(
    connection: Connection, pack: Pack, cell: int, found: Assessment, known: Sequence[Known], latest_s: float
) -> None:
    swapped_s = found.swapped_s
    same = [alert for alert in known if swapped_s and abs(alert.episode.started_s - swapped_s) < _SAME_SWAP_S]
    for alert in known:
        lapses_s = alert.episode.started_s + _SWAP_STANDS_S
        if alert.episode.ended_s is None and (alert not in same or latest_s > lapses_s):
            alerting.close(connection, pack.id, alert, min(latest_s, lapses_s))
    if swapped_s and not same:
        message = "The battery seems to have been swapped or damaged: the way it starts the engine changed suddenly."
        finding = Finding(severity="info", message=message, cell=cell, cells=[cell], evidence=_evidence(found))
        ended_s = swapped_s + _SWAP_STANDS_S if latest_s > swapped_s + _SWAP_STANDS_S else None
        alerting.raise_alert(connection, pack.id, Episode("battery_swapped", cell, swapped_s, ended_s, finding))


def _evidence(found: Assessment) -> Facts:
    return {"captures": found.captures, **(found.traits.model_dump() if found.traits else {})}
