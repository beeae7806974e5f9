"""Raises an alert for each vehicle whose own gauge of charge or health has drifted from our estimate."""

from sqlalchemy import Connection, Engine

from cellfleet.app.services.vehicle_gauges import READINGS_JUDGED, Compared, compared_charges, compared_health
from cellfleet.app.settings import Settings
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting
from cellfleet.store import alerts, latest, packs, vehicle_gauges
from cellfleet.store.packs import Pack

PERIOD_S = 20
CAN_WAIT = True

_PACKS_AT_ONCE = 500
_CHARGE, _HEALTH = range(2)


def run(engine: Engine, _: Settings) -> None:
    with engine.connect() as connection:
        due = vehicle_gauges.due(connection, _PACKS_AT_ONCE)
    for pack_id in due:
        with engine.begin() as connection:
            for pack in packs.for_frames(connection, [pack_id]).values():
                _check(connection, pack)
                vehicle_gauges.mark_compared(connection, pack_id)


def _check(connection: Connection, pack: Pack) -> None:
    ours = latest.get(connection, pack.id)
    health = compared_health(connection, pack, ours)
    known = alerts.known(connection, [pack.id], ["gauge_drift"])[pack.id]
    standing = {each.episode.channel: each for each in known if each.episode.ended_s is None and not each.withdrawn}
    # A gauge of charge can lag for a moment, so it must be off, or back, several readings running.
    charges = compared_charges(connection, pack, ours)
    judged = {_CHARGE: (charges, READINGS_JUDGED), _HEALTH: ([health] if health else [], 1)}
    for channel, (readings, fewest) in judged.items():
        compared = [each for each in readings if each.drifts is not None]
        drifting = sum(bool(each.drifts) for each in compared)
        if drifting >= fewest and channel not in standing:
            episode = Episode(
                "gauge_drift", channel, compared[-1].time.timestamp(), None, _finding(channel, compared[0])
            )
            alerting.raise_alert(connection, pack.id, episode)
        elif not compared and channel in standing:
            alerting.withdraw(connection, pack.id, standing[channel])
        elif not drifting and channel in standing:
            alerting.close(connection, pack.id, standing[channel], compared[0].time.timestamp())


def _finding(channel: int, compared: Compared) -> Finding:
    what = "charge" if channel == _CHARGE else "health"
    message = (
        f"The vehicle put its {what} at {100 * compared.vehicle:.0f} %, where we estimated "
        f"{100 * (compared.ours or 0):.0f} %. That is further apart than both can explain."
    )
    evidence = compared.model_dump(include={"vehicle", "ours", "ours_sd"})
    return Finding(severity="warning", message=message, evidence=evidence)
