"""Follows one pack's rests as its samples arrive."""

import numpy as np

from cellfleet.estimators.core.contract import Event, RestReading, State
from cellfleet.estimators.core.samples import Flags, Floats, Samples
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.rest import detection
from cellfleet.estimators.rest.bayes import predictor_for
from cellfleet.estimators.rest.curve import Curve, age_at
from cellfleet.estimators.rest.priors import RestPriors

EVENT_KIND = "rest"
SHORTEST_EVENT_S = 600.0

_SETTLED_S = np.array([np.inf])
_RECENT_BINS = 6
# What the current seen at rest would do to the voltage, per C, given that it may be only the sensor's offset.
_LITHIUM_V_PER_C = 0.12
_LEAD_ACID_V_PER_C = 0.8
_TRICKLE_C = 0.002
_TRICKLE_FROM_V = 12.8  # a nearly full lead-acid battery is lifted far by a trickle of charge
_FLAT_V = 0.005


class RestTracker:
    """Gives a reading at a few fixed ages of each rest, and at the first quiet row after a gap."""

    def __init__(self, priors: RestPriors | None, chemistry: Chemistry, spec: PackSpec, capacity_ah: float) -> None:
        self._priors, self._cells, self._capacity_ah = priors, spec.cells, capacity_ah
        self._lead_acid = chemistry == "lead-acid"
        self._limits = detection.limits(capacity_ah, self._lead_acid, spec.nominal_voltage_v)

    def start(self) -> State:
        progress = np.zeros(detection.PROGRESS_FIELDS)
        progress[[detection.LAST_ROW_S, detection.STARTED_S]] = np.nan
        return {
            "progress": progress,
            "marks": np.full((2, self._cells), np.nan),
            "bins": np.zeros((3, detection.BIN_COUNT, self._cells), np.float32),
        }

    def scan(self, state: State, samples: Samples) -> tuple[list[RestReading], list[Event]]:
        """Take screened samples, later than all before, and give what their rests predict."""
        readings: list[RestReading] = []
        events: list[Event] = []
        kept = (state["progress"], state["marks"], state["bins"], self._limits)
        rows = (samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
        row = -1
        while (row := detection.scan_to_reading(*kept, *rows, row + 1)) < len(samples):
            now_s = float(samples.time_s[row])
            if reading := self._read(state, row, now_s):
                readings.append(reading)
                if reading.rested_s >= SHORTEST_EVENT_S:
                    events.append(_event(state, reading, now_s))
        return readings, events

    def replace_cells(self, state: State, cells: Flags) -> None:
        state["marks"][:, cells] = np.nan
        state["bins"][:, :, cells] = 0.0

    def _read(self, state: State, row: int, now_s: float) -> RestReading | None:
        progress = state["progress"]
        blocks = progress[detection.BLOCKS]
        age_s, count, cells_v, usable = _binned(state)
        curve = Curve(age_s, count, cells_v.mean(axis=1) / blocks, progress[detection.TEMPERATURE_C])
        predictor = predictor_for(self._priors, self._lead_acid)
        forecast = predictor.predict_after_gap(curve, _SETTLED_S, progress[detection.GAP_BEFORE_S])
        if self._lead_acid and _is_charging(curve, forecast.voltage_v[0], progress):
            return None
        shared_sd_v = np.hypot(forecast.sd_v[0], self._load_doubt_v(progress, curve.voltage_v[-1]))
        ocv_v, ocv_sd_v = np.full((2, self._cells), np.nan)
        ocv_v[usable], ocv_sd_v[usable] = _share_out(
            cells_v, count, forecast.voltage_v[0] * blocks, shared_sd_v * blocks
        )
        started_s = float(progress[detection.STARTED_S])
        return RestReading(row, started_s, now_s - started_s, ocv_v, ocv_sd_v)

    def _load_doubt_v(self, progress: Floats, voltage_v: float) -> float:
        rate_c = float(progress[detection.MEAN_A]) / self._capacity_ah
        if not self._lead_acid:
            return abs(rate_c) * _LITHIUM_V_PER_C
        trickle_v = max(voltage_v - _TRICKLE_FROM_V, 0.0) if rate_c > _TRICKLE_C else 0.0
        return abs(rate_c) * _LEAD_ACID_V_PER_C + trickle_v


def _binned(state: State) -> tuple[Floats, Floats, Floats, Flags]:
    """The bins' ages, counts and voltages (bins, usable cells), and which cells those are.

    A cell is usable if it was read lately and in most bins. Where its readings fell at other ages than
    the pack's, it is interpolated.
    """
    newest = int(state["progress"][detection.NEWEST_BIN])
    numbers = np.arange(newest - detection.BIN_COUNT + 1, newest + 1)
    sums = state["bins"][:, numbers % detection.BIN_COUNT].astype(np.float64)
    filled = sums[detection.COUNT].any(axis=1)
    read = sums[detection.COUNT, filled] > 0
    usable = read[-2:].any(axis=0) & (2 * read.sum(axis=0) >= read.sum(axis=0)[read[-1]].max())
    filled = sums[detection.COUNT][:, usable].any(axis=1)
    counts, offsets, rises_v = sums[:, filled][:, :, usable]
    shared = numbers[filled] + offsets.sum(axis=1) / counts.sum(axis=1)
    rises_v /= np.maximum(counts, 1)
    for cell in np.flatnonzero((counts < counts.max(axis=1, keepdims=True)).any(axis=0)):
        own = counts[:, cell] > 0
        positions = numbers[filled][own] + offsets[own, cell] / counts[own, cell]
        rises_v[:, cell] = np.interp(shared, positions, rises_v[own, cell])
    return age_at(shared), counts.mean(axis=1), rises_v + state["marks"][detection.FIRST_V, usable], usable


def _is_charging(curve: Curve, ocv_v: float, progress: Floats) -> bool:
    """Whether a battery is too high to be alone. If it has stopped falling there, the rest is over."""
    recent_v = curve.voltage_v[-3:]
    stuck = recent_v[-1] > detection.CEILING_V and recent_v[0] - recent_v[-1] < _FLAT_V
    if stuck and len(recent_v) > 1:
        progress[detection.PEAK_V] = recent_v[-1]
    return bool(stuck or ocv_v > detection.CEILING_V)


def _share_out(cells_v: Floats, count: Floats, pack_ocv_v: float, pack_sd_v: float) -> tuple[Floats, Floats]:
    """Each cell's OCV and its sd. Cells that carried one current relax alike, each by its own amount."""
    cells_v, count = cells_v[-_RECENT_BINS:], count[-_RECENT_BINS:]
    weights = count / count.sum()
    level_v = weights @ cells_v
    swing_v = cells_v - level_v
    pack_swing_v = swing_v.mean(axis=1)
    own_v = swing_v - pack_swing_v[:, None]
    # Regress each cell on the pack, and believe the slope only so far as it stands out from the scatter.
    power, product = weights @ pack_swing_v**2, (weights * pack_swing_v) @ own_v
    scatter = np.maximum(weights @ own_v**2 - product**2 / (power + 1e-14), 0.0)
    excess = product / (power + 4 * scatter + 1e-10)
    left_v = pack_ocv_v - level_v.mean()
    variance = (pack_sd_v * np.maximum(np.abs(1 + excess), 1)) ** 2 + 4 * scatter + (0.3 * excess * left_v) ** 2
    return level_v + (1 + excess) * left_v, np.sqrt(variance)


def _event(state: State, reading: RestReading, now_s: float) -> Event:
    data = {
        "started_s": reading.started_s,
        "rested_s": reading.rested_s,
        "began_in_gap": bool(state["progress"][detection.GAP_BEFORE_S]),
        "temperature_c": _listed(state["progress"][[detection.TEMPERATURE_C]], 1)[0],
        "voltage_v": _listed(state["marks"][detection.LAST_V]),
        "ocv_v": _listed(reading.ocv_v),
        "ocv_sd_v": _listed(reading.ocv_sd_v),
    }
    return Event(EVENT_KIND, now_s, data)


def _listed(values: Floats, decimals: int = 5) -> list[float | None]:
    return [None if value != value else value for value in np.round(values, decimals).tolist()]
