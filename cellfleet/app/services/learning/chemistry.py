"""Chooses the chemistry of `auto` packs, and says when a named one does not explain the data."""

import logging
import time
from dataclasses import replace

import numpy as np
from sqlalchemy import Connection, Engine

from cellfleet.app.services.learning import apart, changes, votes
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.estimators.core.spec import MAX_CELLS, Chemistry
from cellfleet.estimators.health.summariser import summarise
from cellfleet.estimators.health.swings import Swing
from cellfleet.estimators.identify import Identified, identify, of_swings, wrong_model
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting, stored
from cellfleet.store import alerts, chemistry_checks, events, frames, packs, queue
from cellfleet.store.database import END_MS, is_outage
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

_PACKS_A_RUN = 100
_RAW_BLOCKS, _RAW_READINGS = 2000, 600_000
_NEWEST_SWINGS, _WIDEST_SWINGS = 20, 20
_ENOUGH_SWINGS = 4  # with fewer, the one that has not ended yet may be the one that tells
_SPAN_TO_DOUBT_OWNER = 0.1  # of the rating
_SIBLINGS_TO_FOLLOW, _GLANCE_ROWS = 3, 50  # then a pack need only show that it is not of another kind
_LEAD_BLOCK_V = 13.0

_log = logging.getLogger(__name__)


def look_at_due(engine: Engine, urgent: bool, budget_s: float) -> None:
    """A look takes seconds. Urgent ones, of which a pack needs few, are taken here; the others at low priority."""
    with engine.connect() as connection:
        due = chemistry_checks.due(connection, urgent, _PACKS_A_RUN)
        enrolled = packs.by_id(connection, [row.id for row in due])
    deadline_s, types = time.monotonic() + budget_s, set[tuple[str, str]]()
    for pack, samples in ((enrolled[row.id], row.samples) for row in due if row.id in enrolled):
        try:
            with engine.begin() as connection:
                if pack.is_auto:
                    _choose(connection, pack, samples, urgent)
                else:
                    _doubt(connection, pack, samples)
        except Exception as error:
            if is_outage(error) or isinstance(error, apart.KilledError):
                raise
            _log.exception("could not judge a pack's chemistry", extra={"pack": pack.id})
            with engine.begin() as connection:
                chemistry_checks.put(connection, pack.id, samples, None)
        if pack.is_auto and pack.type:
            types.add((pack.fleet_id, pack.type))
        if time.monotonic() > deadline_s:
            break
    for fleet_id, name in types:
        _settle_type(engine, fleet_id, name)


def forget(connection: Connection, pack_id: str) -> None:
    """After a change of model or settings, what was concluded with the old ones no longer holds."""
    chemistry_checks.delete(connection, pack_id)
    _complain(connection, pack_id, None)


def _raw(connection: Connection, pack: Pack) -> list[Samples]:
    span = frames.tail(connection, Span(pack.id, -1, END_MS), _RAW_BLOCKS, _RAW_READINGS)
    return list(stored.samples(connection, pack, span))


def _recorded(connection: Connection, pack: Pack) -> list[Swing]:
    found = events.swings(connection, pack.id, END_MS, _NEWEST_SWINGS, _WIDEST_SWINGS)
    return [Swing.from_event(event, pack.spec.current_sign) for event in found]


def _hold_unchanged(connection: Connection, pack: Pack) -> Pack | None:
    """The weighing is done before the pack is held, so that its estimates do not wait."""
    held = packs.get(connection, None, pack.id) and packs.hold(connection, pack)
    return held if held == pack else None


def _choose(connection: Connection, pack: Pack, samples: int, urgent: bool) -> None:
    siblings = chemistry_checks.of_type(connection, pack.fleet_id, pack.type) if pack.type else []
    swings = [] if pack.is_provisional or pack.block > 1 else _recorded(connection, pack)
    if len(swings) >= _ENOUGH_SWINGS:
        rating_ah, shaped = pack.spec.capacity_ah, pack
        found: Identified | None = of_swings(swings, rating_ah) if urgent else apart.call(of_swings, swings, rating_ah)
    else:
        raw = _raw(connection, pack)
        samples = samples or sum(map(len, raw))  # the first look does not wait for the workers
        if raw and pack.is_provisional and len(siblings) >= _SIBLINGS_TO_FOLLOW:
            raw, samples = [raw[-1][-_GLANCE_ROWS:]], 0
        found, shaped = _identify(pack, raw) if urgent else apart.call(_identify, pack, raw)
    if not _hold_unchanged(connection, pack):
        return
    chemistry_checks.put(connection, pack.id, samples, found and found.probabilities)
    if found is None:
        return
    standing = {row.id: votes.Vote(row.chemistry, row.own) for row in siblings}
    standing[pack.id] = votes.Vote(None if pack.is_provisional else pack.chemistry, found.probabilities)
    chemistry, pooled = votes.count(standing)[pack.id]
    chemistry_checks.put_pooled(connection, pack.id, pooled)
    # The count of cells and the chemistry are one finding: a block is either lead-acid, or several LFP cells.
    if chemistry == found.chemistry or _is_of_cells(found, chemistry):
        changes.apply(connection, pack, replace(shaped, chemistry=chemistry, chosen_by="data"))


def _is_of_cells(found: Identified, chemistry: Chemistry) -> bool:
    return found.in_series == 1 and "lead-acid" not in (chemistry, *found.probabilities)


def _identify(pack: Pack, raw: list[Samples]) -> tuple[Identified | None, Pack]:
    """What the data says, and the pack with the count of cells or the nominal voltage that goes with that."""
    as_enrolled = pack.spec.model_copy(update={"cells": pack.spec.cells // pack.block})
    try:
        found = identify(raw, as_enrolled) if raw else None
    except InputError:  # no voltage is valid yet, which has an alert of its own
        return None, pack
    if found is None:
        return None, pack
    can_be_split = (as_enrolled.totals_only or as_enrolled.cells == 1) and not as_enrolled.replacements
    if found.in_series > 1 and not (can_be_split and as_enrolled.cells * found.in_series <= MAX_CELLS):
        return None, pack
    shaped = changes.as_block(pack, found.in_series)
    if found.chemistry == "lead-acid" and pack.spec.nominal_voltage_v is None:
        read_v = (merge(raw).mean_cell(as_enrolled.cells) if as_enrolled.totals_only else merge(raw)).voltage_v
        if (blocks := round(float(np.median(read_v[read_v > 0])) / _LEAD_BLOCK_V)) in (2, 3):
            shaped = replace(shaped, spec=shaped.spec.model_copy(update={"nominal_voltage_v": 12 * blocks}))
    return found, shaped


def _settle_type(engine: Engine, fleet_id: str, name: str) -> None:
    """Bring the packs that were not looked at into line with what their siblings have shown."""
    with engine.connect() as connection:
        rows = chemistry_checks.of_type(connection, fleet_id, name)
    counted = votes.count({row.id: votes.Vote(row.chemistry, row.own) for row in rows})
    for row in rows:
        chemistry, pooled = counted[row.id]
        if (chemistry, pooled) == (row.chemistry, row.pooled):
            continue
        with engine.begin() as connection:
            pack = packs.get(connection, None, row.id)
            if pack and chemistry != pack.chemistry and "lead-acid" not in row.own:
                held = packs.hold(connection, pack)
                if held.chosen_by == "data" and held.type == name:
                    changes.apply(connection, held, replace(held, chemistry=chemistry))
            chemistry_checks.put_pooled(connection, row.id, pooled)


def _doubt(connection: Connection, pack: Pack, samples: int) -> None:
    swings = _recorded(connection, pack)
    if len(swings) < _ENOUGH_SWINGS:
        swings = list(summarise(_raw(connection, pack), builtin_model(pack.chemistry), pack.spec))
    rating_ah = pack.spec.capacity_ah
    telling = any(swing.span_ah > _SPAN_TO_DOUBT_OWNER * (rating_ah or 0) for swing in swings)
    complaint = apart.call(wrong_model, builtin_model(pack.chemistry), swings, rating_ah) if telling else None
    if _hold_unchanged(connection, pack):
        chemistry_checks.put(connection, pack.id, samples, None)
        _complain(connection, pack.id, complaint)


def _complain(connection: Connection, pack_id: str, message: str | None) -> None:
    known = alerts.known(connection, [pack_id], ["wrong_chemistry"])[pack_id]
    standing = [alert for alert in known if alert.episode.ended_s is None and not alert.withdrawn]
    own = next((alert for alert in standing if alert.episode.channel == alerting.JOB_CHANNEL), None)
    # Where the voltages alone have given it away, a monitor has said so already.
    if message is None or any(alert is not own for alert in standing):
        if own:
            alerting.withdraw(connection, pack_id, own)
    elif own is None:
        seen_s = queue.statuses(connection, [pack_id])[pack_id].position_ms / 1000
        finding = Finding(severity="warning", message=message)
        alerting.raise_alert(
            connection, pack_id, Episode("wrong_chemistry", alerting.JOB_CHANNEL, seen_s, None, finding)
        )
