"""Packs that estimate on board, and so have aged just as a test needs."""

import time
from datetime import UTC, datetime

import numpy as np

from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates

YEAR_S = 365.25 * 86_400
NOW_S = time.time() // 1 - 60


def years_ago(years):
    return datetime.fromtimestamp(NOW_S - years * YEAR_S, UTC).date().isoformat()


def years_until(day):
    return (datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp() - NOW_S) / YEAR_S


def claims(soh_c, rate=0.0, years=0.0, sd=0.01, end_s=NOW_S, **fields):
    """Four 50 Ah cells of which the second is the weakest, and has faded at `rate` to `soh_c`."""
    ago = np.linspace(years, 0, 24 if years else 1)
    each = (soh_c + rate * ago)[:, None] + [0.02, 0, 0.03, 0.01]
    values = dict.fromkeys(CORE_FIELDS, 0.0) | {"soc": 0.5, "soh_c": each, "soh_c_sd": sd, "soh_r": 1.2}
    values |= {"capacity_ah": 50 * each, "capacity_sd_ah": 50 * sd, "energy_wh": 90 * each, "temperature_c": 20.0}
    values |= {"full_energy_wh": 185 * each, "new_energy_wh": 185.0} | fields
    return Estimates(end_s - ago * YEAR_S, {name: value + np.zeros(each.shape) for name, value in values.items()})


def aged(backend, told, **enrolment):
    pack = backend.enrol(cells=4, **enrolment)
    backend.send(pack, told)
    backend.settle(pack)
    return pack
