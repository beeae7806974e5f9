"""A simulated lithium-ion pack: unequal cells in series, read through imperfect sensors."""

import math
from dataclasses import dataclass, field

import numpy as np

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats, Samples
from cellfleet.vehicle.plant.cell_types import LithiumChemistry, cell_type
from cellfleet.vehicle.plant.faults import Fault
from cellfleet.vehicle.plant.lithium_kernel import CELL, RESISTANCE_PER_FADE, Demand, Trace, run_pack
from cellfleet.vehicle.plant.recording import Recording, quantise
from cellfleet.vehicle.plant.surroundings import Climate, Road, traction_rate_c

_CELLS_PER_PROBE = 4
_RESERVE_SOC = 0.04
_LONGEST_CHARGE_H = 3.0  # beyond the time that the constant current needs
_WAKING_ROWS = 3
_RUNAWAY_TOP_C = 210.0
_RUNAWAY_PINS_AT_C = 100.0
_PINNED_V = 5.0


@dataclass(frozen=True, slots=True)
class Sensors:
    """Noises and errors are standard deviations. Those of the current are in C."""

    sample_s: float = 10.0
    spot_readings: bool = False  # while driving, read the current of that second and not the step's mean
    voltage_noise_v: float = 0.0005
    voltage_error_v: float = 0.0005  # fixed, for each channel
    voltage_step_v: float = 0.001
    current_noise_c: float = 0.001
    current_offset_c: float = 0.001  # the offset itself, with a random sign
    probes: int | None = None  # each reads the hottest of its share of the cells. Default: one for four.


@dataclass(frozen=True, slots=True)
class PackDesign:
    """Pairs are the bounds that the cells are spread evenly between."""

    chemistry: LithiumChemistry = "nmc"
    cells: int = 96
    capacity_ah: float = 60.0
    soc: float = 0.8
    soh_c: tuple[float, float] = (0.98, 1.0)
    resistance_spread: float = 0.03  # beyond what the lost capacity explains
    ageing_rate: tuple[float, float] = (0.85, 1.15)
    leak_per_day: tuple[float, float] = (0.0003, 0.0005)
    imbalance_soc: float = 0.004
    temperature_spread_k: float = 3.0
    sensors: Sensors = field(default_factory=Sensors)
    climate: Climate = field(default_factory=Climate)


class LithiumPack:
    """Each action moves the pack's clock on, and returns what was logged meanwhile.

    `cells` is the true state, a record for each cell. It may be read and changed between actions.
    """

    def __init__(self, design: PackDesign, seed: int = 0, start_s: float = 0.0) -> None:
        self.design, self.time_s = design, start_s
        self._random = np.random.default_rng(seed)
        self._kind = cell_type(design.chemistry)
        self.cells = self._build_cells()
        sensors = design.sensors
        self._voltage_error_v = self._random.normal(0, sensors.voltage_error_v, design.cells)
        self._current_offset_c = self._random.choice((-1, 1)) * sensors.current_offset_c
        probes = min(sensors.probes or math.ceil(design.cells / _CELLS_PER_PROBE), design.cells)
        self._probe_starts = -(-np.arange(probes) * design.cells // probes)
        self._runaways: list[tuple[Fault, float]] = []

    @property
    def soc(self) -> float:
        """That of the emptiest cell."""
        return float(self.cells["soc"].min())

    def drive(self, duration_s: float, road: Road = "town") -> Recording:
        """Drive for this long, or until a cell is nearly empty."""
        sensors = self.design.sensors
        stride = max(round(sensors.sample_s), 1)
        rows = math.ceil(duration_s / stride)
        rate_c = traction_rate_c(self._random, rows * stride, road)
        if sensors.spot_readings:
            logged = np.arange(1, len(rate_c) + 1) % stride == 0
            return self._run(np.ones(len(rate_c)), rate_c, logged, soc_floor=_RESERVE_SOC)
        mean_c = rate_c.reshape(rows, stride).mean(axis=1)
        return self._run(np.full(rows, float(stride)), mean_c, soc_floor=_RESERVE_SOC)

    def charge(self, to_soc: float = 1.0, rate_c: float = 0.3, sample_s: float | None = None) -> Recording:
        """Charge at constant current and then constant voltage, until the fullest cell is at `to_soc`."""
        step_s = sample_s or self.design.sensors.sample_s
        steps = math.ceil((max(to_soc - self.soc, 0) / rate_c + _LONGEST_CHARGE_H) * 3600 / step_s)
        return self._run(np.full(steps, step_s), np.full(steps, rate_c), soc_ceiling=to_soc, charger=True)

    def park(self, duration_s: float, awake_s: float = 600.0) -> Recording:
        """Stand: log for `awake_s`, sleep in silence, and log a few rows on waking."""
        step_s = self.design.sensors.sample_s
        rows = max(int(duration_s // step_s), 1)
        logged_rows = int(min(awake_s, duration_s) // step_s) + _WAKING_ROWS
        steps_s = np.full(min(rows, logged_rows), step_s)
        steps_s[-min(_WAKING_ROWS, rows)] += max(duration_s - steps_s.sum(), 0)
        return self._run(steps_s, np.zeros(len(steps_s)))

    def run(self, current_a: Floats, step_s: float = 1.0) -> Recording:
        """Draw these currents, as far as the voltage limits allow, and log every step."""
        return self._run(np.full(len(current_a), float(step_s)), current_a / self.design.capacity_ah)

    def inject(self, fault: Fault) -> None:
        """From now on the pack has this fault."""
        if not 1 <= fault.cell <= self.design.cells:
            raise InputError(f"the pack has no cell {fault.cell}: it has {self.design.cells}")
        index = fault.cell - 1
        cell = self.cells[index]
        match fault.kind:
            case "weak-cell":
                cell["soh_c"] *= 1 - fault.amount
                cell["soh_r"] *= 1 + fault.amount
                cell["ageing_rate"] *= 2
            case "self-discharge":
                cell["leak_per_day"] = fault.amount
            case "high-resistance":
                cell["soh_r"] *= 1 + fault.amount
            case "hot-cell":
                cell["warmer_k"] += fault.amount
            case "sense-wire":
                self._voltage_error_v[index] += fault.amount
                self._voltage_error_v[index - 1 if fault.cell == self.design.cells else index + 1] -= fault.amount
            case "runaway":
                self._runaways.append((fault, self.time_s))
            case _:
                raise InputError(f"a lithium-ion pack cannot have the fault {fault.kind}")

    def _build_cells(self) -> np.ndarray:
        design, random = self.design, self._random
        cells = np.zeros(design.cells, CELL)
        soh_c = cells["soh_c"] = random.uniform(*design.soh_c, design.cells)
        scatter = random.normal(1, design.resistance_spread, design.cells)
        cells["soh_r"] = (1 + RESISTANCE_PER_FADE * (1 - soh_c)) * scatter
        cells["ageing_rate"] = random.uniform(*design.ageing_rate, design.cells)
        cells["leak_per_day"] = random.uniform(*design.leak_per_day, design.cells)
        # Balanced at the top, so the smaller cells are the emptier ones.
        below_full = (1 - design.soc) * soh_c.mean() / soh_c
        imbalance = np.abs(random.normal(0, design.imbalance_soc, design.cells))
        cells["soc"] = np.clip(1 - below_full - imbalance, 0, 1)
        middle = np.sin(np.pi * (np.arange(design.cells) + 0.5) / design.cells)
        cells["warmer_k"] = design.temperature_spread_k * (middle - middle.mean())
        cells["temperature_c"] = design.climate.at(np.array([self.time_s])) + cells["warmer_k"]
        cells["voltage_v"] = cells["soc"]  # until the first step, only their order matters
        return cells

    def _run(
        self,
        step_s: Floats,
        rate_c: Floats,
        logged: Flags | None = None,
        soc_floor: float = -math.inf,
        soc_ceiling: float = math.inf,
        charger: bool = False,
    ) -> Recording:
        time_s = self.time_s + np.cumsum(step_s)
        logged = np.ones(len(step_s), np.bool_) if logged is None else logged
        ambient_c = self.design.climate.at(time_s)
        demand = Demand(step_s, rate_c, ambient_c, logged, soc_floor, float(soc_ceiling), charger)
        most_rows = np.count_nonzero(logged)
        trace = Trace(np.empty(most_rows), *np.empty((5, most_rows, self.design.cells)))
        taken = run_pack(self.cells, np.zeros(1, CELL), self._kind, demand, trace)
        self.time_s = float(time_s[taken - 1]) if taken else self.time_s
        time_s = time_s[:taken][logged[:taken]]
        trace = Trace(*(values[: len(time_s)] for values in trace))
        truth = Estimates(time_s, {"soc": trace.soc, "soh_c": trace.soh_c, "soh_r": trace.soh_r})
        return Recording(self._sense(time_s, trace), truth)

    def _sense(self, time_s: Floats, trace: Trace) -> Samples:
        sensors, noise = self.design.sensors, self._random.standard_normal
        rate_c = trace.rate_c + self._current_offset_c + sensors.current_noise_c * noise(len(time_s))
        voltage_v = trace.voltage_v + self._voltage_error_v
        voltage_v += sensors.voltage_noise_v * noise(voltage_v.shape)
        for fault, began_s in self._runaways:
            cell_c = trace.temperature_c[:, fault.cell - 1]
            cell_c[:] = np.minimum(cell_c + fault.amount * (time_s - began_s), _RUNAWAY_TOP_C)
            voltage_v[cell_c > _RUNAWAY_PINS_AT_C, fault.cell - 1] = _PINNED_V
        probes_c = np.maximum.reduceat(trace.temperature_c, self._probe_starts, axis=1)
        current_a = rate_c[:, None] * self.design.capacity_ah
        current_step_a = 10 ** math.floor(math.log10(self.design.capacity_ah / 2000))
        return Samples(
            time_s,
            quantise(current_a, current_step_a),
            quantise(voltage_v, sensors.voltage_step_v),
            quantise(probes_c, 0.1),
        ).rounded()
