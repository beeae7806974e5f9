"""Puts into words what the watch found in a row of readings."""

from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.samples import Codes, Flags, Floats
from cellfleet.estimators.core.validity import HIGHEST, LOWEST, MEAN, Verdict
from cellfleet.estimators.monitors import chemistry
from cellfleet.estimators.monitors.alarms.kinds import Facts, MonitoredKind
from cellfleet.estimators.monitors.alarms.latch import Records
from cellfleet.estimators.monitors.alarms.limits import Limits, Watch
from cellfleet.estimators.monitors.alarms.readings import BOILING_C, EXTREME, FAILED_S, FROZEN, SENSE_WIRE, VALID
from cellfleet.estimators.monitors.sensor_findings import CURRENT_FAULTS

_MOST_NAMED = 6
_TOTALS = {MEAN: "the average cell", LOWEST: "the lowest cell", HIGHEST: "the highest cell"}

# The kind and channel of each watch's alarm.
ALARMS: dict[Watch, tuple[MonitoredKind, int]] = {
    Watch.THERMAL_RUNAWAY: ("thermal_runaway", 0),
    Watch.OVER_VOLTAGE: ("over_voltage", 0),
    Watch.UNDER_VOLTAGE: ("under_voltage", 0),
    Watch.OVER_TEMPERATURE: ("over_temperature", 0),
    Watch.COLD_CHARGING: ("cold_charging", 0),
    Watch.HOT_SPOT: ("hot_spot", 0),
    Watch.VOLTAGE_SENSOR: ("sensor_fault", 0),
    Watch.PROBE: ("sensor_fault", 1),
    Watch.CURRENT_SENSOR: ("sensor_fault", 2),
    Watch.CHEMISTRY: ("wrong_chemistry", 0),
}


@dataclass(frozen=True, slots=True)
class Account:
    message: str
    cells: list[int]  # the most concerned first
    evidence: Facts


@dataclass(frozen=True, slots=True)
class Row:
    """One row of raw readings, and the sensors' state after it."""

    limits: Limits
    chemistry: str
    families: Floats
    current_a: float | None
    of_current: Verdict
    voltage_v: Floats
    of_voltage: Codes
    probe_c: Floats
    of_temperature: Codes
    cells: Records
    probes: Records

    def account(self, watch: Watch) -> Account:
        match watch:
            case Watch.THERMAL_RUNAWAY:
                return self._runaway()
            case Watch.OVER_VOLTAGE:
                return self._voltage(1, self.limits.max_v)
            case Watch.UNDER_VOLTAGE:
                return self._voltage(-1, self.limits.min_v)
            case Watch.OVER_TEMPERATURE:
                return self._over_temperature()
            case Watch.COLD_CHARGING:
                return self._cold_charging()
            case Watch.HOT_SPOT:
                return self._hot_spot()
            case Watch.VOLTAGE_SENSOR:
                return self._voltage_sensors()
            case Watch.PROBE:
                return self._probes()
            case Watch.CHEMISTRY:
                seen = chemistry.other_family(self.families, self.limits.family)
                return Account(chemistry.describe(self.chemistry, seen), [], {"model": self.chemistry})
            case _:
                message = CURRENT_FAULTS.get(self.of_current, "The current sensor gives no valid reading.")
                return Account(message, [], {"sensor": "current", "verdict": self.of_current.name.lower()})

    def sense_wire(self, cell: int) -> Account:
        one_v, other_v = self.voltage_v[cell - 1 : cell + 1].tolist()
        pair = "The lowest and the highest cell" if self.limits.totals_only else f"Cells {cell} and {cell + 1}"
        message = f"{pair} read {one_v:.2f} and {other_v:.2f} V: the sense wire between them is loose or broken."
        return Account(message, [cell, cell + 1], {"voltage_v": one_v, "next_voltage_v": other_v})

    def _cell(self, number: int) -> str:
        return _TOTALS[number - 1] if self.limits.totals_only else f"cell {number}"

    def _hottest(self, *verdicts: int) -> tuple[int, float]:
        """The hottest probe of those with these verdicts. Its reading is -inf if there is none."""
        chosen_c = np.where(np.isin(self.of_temperature, verdicts), self.probe_c, -np.inf)
        probe = int(chosen_c.argmax())
        return probe + 1, float(chosen_c[probe])

    def _own_cell(self, probe: int) -> list[int]:
        """A probe stands for a cell only where each cell has one."""
        last = np.flatnonzero(~np.isnan(self.probe_c))[-1] + 1
        return [probe] if last == len(self.cells) else []

    def _runaway(self) -> Account:
        probe, hottest_c = self._hottest(VALID, EXTREME)
        evidence: Facts = {"probe": probe, "temperature_c": hottest_c}
        beyond_v = np.maximum(self.voltage_v - self.limits.critical_high_v, self.limits.critical_low_v - self.voltage_v)
        failing = _ranked(beyond_v, np.isin(self.of_voltage, (VALID, EXTREME, SENSE_WIRE)) & (beyond_v > 0))
        if not (failing and self.limits.lithium):
            message = f"Signs of thermal runaway: probe {probe} reads {hottest_c:.0f} °C and is climbing fast."
            return Account(message, self._own_cell(probe), evidence)
        failing.sort(key=lambda cell: self.voltage_v[cell - 1] < self.limits.max_v)
        voltage_v = float(self.voltage_v[failing[0] - 1])
        heat = f"probe {probe} reads {hottest_c:.0f} °C"
        if hottest_c <= self.limits.hot_c:
            heat, evidence = "a probe has just gone over its range", {}
        message = f"Signs of thermal runaway: {heat}, and {self._cell(failing[0])} reads {voltage_v:.2f} V."
        return Account(message, failing, evidence | {"voltage_v": voltage_v})

    def _voltage(self, sign: int, limit_v: float) -> Account:
        beyond_v = sign * (self.voltage_v - limit_v)
        cells = _ranked(beyond_v, np.isin(self.of_voltage, (VALID, EXTREME)) & (beyond_v > 0))
        voltage_v = float(self.voltage_v[cells[0] - 1])
        subject = self._cell(cells[0]).capitalize() if self.limits.lithium or len(self.cells) > 1 else "The battery"
        message = f"{subject} reads {voltage_v:.2f} V, {'above' if sign > 0 else 'below'} its limit of {limit_v:.2f} V."
        message += f" In all, {len(cells)} cells do." if len(cells) > 1 and not self.limits.totals_only else ""
        return Account(message, cells, {"voltage_v": voltage_v, "limit_v": limit_v, "current_a": self.current_a})

    def _over_temperature(self) -> Account:
        probe, hottest_c = self._hottest(VALID, EXTREME)
        message = f"Probe {probe} reads {hottest_c:.0f} °C, above the limit of {self.limits.hot_c:.0f} °C."
        if hottest_c >= BOILING_C:
            message += " Treat it as a fire until the probe is shown to be at fault."
        evidence: Facts = {"probe": probe, "temperature_c": hottest_c, "limit_c": self.limits.hot_c}
        return Account(message, self._own_cell(probe), evidence)

    def _cold_charging(self) -> Account:
        mean_c = round(float(self.probe_c[self.of_temperature == VALID].mean()), 1)
        rate = round((self.current_a or 0.0) / self.limits.capacity_ah, 3)
        metal = "sodium" if self.limits.family == chemistry.Family.SODIUM else "lithium"
        message = f"The pack is charging at {rate:.2f} C at {mean_c:.0f} °C, which can plate {metal}."
        return Account(message, [], {"temperature_c": mean_c, "current_a": self.current_a, "c_rate": rate})

    def _hot_spot(self) -> Account:
        probe, hottest_c = self._hottest(VALID)
        usual_c = round(float(np.median(self.probe_c[self.of_temperature == VALID])), 1)
        message = (
            f"Probe {probe} reads {hottest_c:.0f} °C, which is {hottest_c - usual_c:.0f} °C hotter than the others."
        )
        return Account(
            message, self._own_cell(probe), {"probe": probe, "temperature_c": hottest_c, "others_c": usual_c}
        )

    def _voltage_sensors(self) -> Account:
        cells = _numbers(self.cells["failed_s"] >= FAILED_S)
        fault = "frozen" if self.of_voltage[cells[0] - 1] == FROZEN else "missing or invalid"
        message = (
            f"The voltage reading of {'the pack' if self.limits.totals_only else _named('cell', cells)} is {fault}."
        )
        return Account(message, cells, {"sensor": "voltage"})

    def _probes(self) -> Account:
        probes = _numbers(self.probes["failed_s"] >= FAILED_S)
        message = f"No valid temperature comes from {_named('probe', probes)}."
        return Account(message, [], {"sensor": "temperature", "probes": probes})


def _numbers(flags: Flags) -> list[int]:
    return [int(index) + 1 for index in np.flatnonzero(flags)]


def _ranked(sizes: Floats, flags: Flags) -> list[int]:
    return sorted(_numbers(flags), key=lambda number: -sizes[number - 1])


def _named(noun: str, numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    shown = numbers[: min(len(numbers) - 1, _MOST_NAMED)]
    rest = numbers[-1] if len(shown) == len(numbers) - 1 else f"{len(numbers) - len(shown)} more"
    return f"{noun}s {', '.join(map(str, shown))} and {rest}"
