"""Reads one pack's history for all that the fleet's report needs of it."""

import math
from typing import Any, TypeAlias

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services import cell_states, pack_history
from cellfleet.estimators.ageing import stresses
from cellfleet.estimators.ageing.pace import Past, read_past
from cellfleet.estimators.ageing.stresses import Stress
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.health.swings import Swing
from cellfleet.estimators.monitors.usage import YEAR_S
from cellfleet.store import events, history, latest, vehicle_gauges
from cellfleet.store.database import END_MS, to_ms
from cellfleet.store.frames import Span
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack

# JSON. A figure that is not known is left out.
Survey: TypeAlias = dict[str, Any]

STRESS_DAYS = 90

_DAY_S = 86_400
_HISTORY_POINTS = 120
_MOST_CHARGES = 60
_SHORTEST_MILEAGE_S = 14 * _DAY_S


def survey(connection: Connection, pack: Pack) -> Survey:
    newest = latest.get(connection, pack.id)
    found: Survey = _distance(connection, pack)
    if newest is None:
        found["soh_c_unknown"] = "there are no estimates yet"
    elif any(change.time_s > newest.time_s for change in pack.spec.replacements):
        found |= {"time_s": newest.time_s, "soh_c_unknown": Evidence.JUST_FITTED.reason}
    else:
        found |= _present(pack, newest) | _past(connection, pack, newest)._asdict()
        if pack.chemistry != "lead-acid":
            found.update(_stresses(connection, pack, newest).items())
    return {name: value for name, value in found.items() if not isinstance(value, float) or math.isfinite(value)}


def _present(pack: Pack, newest: Latest) -> Survey:
    (figures,) = cell_states.items({}, pack_history.health(pack_history.as_row(newest).values), beliefs=True)
    full_wh, new_wh = pack_history.energies_wh(pack, newest)
    return figures | {
        "time_s": newest.time_s,
        "full_energy_wh": full_wh,
        "new_energy_wh": new_wh,
        # The date in service then says nothing of how old the cells are.
        "is_rebuilt": 2 * len({change.cell for change in pack.spec.replacements}) > pack.spec.cells,
    }


def _past(connection: Connection, pack: Pack, newest: Latest) -> Past:
    """Since the last replacement, at which the weakest cell may have become another."""
    span = Span(pack.id, max((to_ms(change.time_s) for change in pack.spec.replacements), default=0) - 1, END_MS)
    parts = []
    for piece in pack_history.pieces(connection, pack, span, _HISTORY_POINTS, newest):
        figures = pack_history.health(piece.values)
        parts.append([piece.time_s, figures["soh_c"], figures["soh_c_sd"]])
    return read_past(*np.concatenate(parts, axis=1))


def _stresses(connection: Connection, pack: Pack, newest: Latest) -> dict[Stress, float]:
    span = Span(pack.id, to_ms(newest.time_s - STRESS_DAYS * _DAY_S), END_MS)
    by_size = np.argsort(newest.values["capacity_ah"])
    typical = int(by_size[len(by_size) // 2])
    hours = history.read(connection, span, len(by_size), 25 * STRESS_DAYS, "hourly_history", typical + 1)
    found = stresses.of_hours(hours.time_s, hours.values["soc"][:, 0], hours.values["temperature_c"][:, 0])
    charges = events.charges(connection, span, pack.spec.current_sign, _MOST_CHARGES)
    capacity_ah = pack.spec.capacity_ah or float(newest.values["capacity_ah"][typical])
    found |= stresses.of_charges([Swing.from_event(event, pack.spec.current_sign) for event in charges], capacity_ah)
    if math.isnan(found.get("heat_c", math.nan)):
        found.pop("cold_charging_share", None)  # without a thermometer, "never" would be a made-up answer
    return found


def _distance(connection: Connection, pack: Pack) -> Survey:
    """By the vehicle's own odometer, with the mileage of its last year."""
    told = vehicle_gauges.odometer_histories(connection, [pack.id]).get(pack.id)
    if told is None:
        return {}
    time_s, km = (values[told[0] >= told[0][-1] - YEAR_S] for values in told)
    found = {"odometer_s": float(time_s[-1]), "odometer_km": float(km[-1])}
    if time_s[-1] - time_s[0] >= _SHORTEST_MILEAGE_S and km[-1] >= km[0]:
        found["km_per_year"] = float((km[-1] - km[0]) / (time_s[-1] - time_s[0]) * YEAR_S)
    return found
