"""A simulated 12 V starter battery in a car with a combustion engine, with or without start-stop.

It has two wells of acid (so it recovers after a load), a surface charge that takes hours to fade, a
charge acceptance that falls towards full, and a double layer that shapes the first milliseconds of a crank.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Samples
from cellfleet.vehicle.plant.crank import CRANK_RATE_HZ, Circuit, crank_waveform
from cellfleet.vehicle.plant.faults import Fault
from cellfleet.vehicle.plant.recording import Recording, quantise
from cellfleet.vehicle.plant.surroundings import DAY_S, Climate, Road

BatteryType: TypeAlias = Literal["ordinary", "start-stop"]

# Rohm, Rct1 and C1 at 25 °C and full charge: the means of the published pairs for each width and type.
_CIRCUITS = {
    (129, "ordinary"): Circuit(0.00745, 0.00348, 1.98),
    (129, "start-stop"): Circuit(0.00604, 0.00259, 2.56),
    (173, "ordinary"): Circuit(0.00597, 0.00294, 2.50),
    (173, "start-stop"): Circuit(0.00404, 0.00159, 3.50),
}
_CAPACITY_AH = {129: 36.0, 173: 55.0}
_FADE_PER_CYCLE = {"ordinary": 0.0025, "start-stop": 0.0006}
_FADE_PER_YEAR = 0.04
_FAILING_S = 45 * DAY_S

_EMPTY_V, _FULL_V = 11.6, 12.8
_EMF_V_PER_K = 0.0012
_PORE_S, _PORE_LEAD_H = 900.0, 0.2  # the acid in the pores leads the bulk by this many hours of current
_POLARISATION_S, _POLARISATION_V = 12.0, 0.09
_SURFACE_BUILD_S = 900.0
_SURFACE_FADES = ((0.55, 400.0), (0.3, 2300.0), (0.15, 12_000.0))  # share and time constant
_SURFACE_SHARE = 0.45  # of the charging overvoltage
_GASSING_C = 0.002
_THERMAL_S = 5000.0
_ENGINE_BAY_K = 15.0

_ALTERNATOR_V, _ALTERNATOR_A = 14.3, 70.0
_PARKED_A = 0.02
_PARKED_SAMPLES_S = (120.0, 1800.0)  # a battery sensor reports often at first, then seldom
_PARKED_OFTEN_S = 1800.0
_WAKING_A = 6.0
_RUNNING_S = {"town": (40, 200), "highway": (400, 1500)}
_STOPPED_S = (10, 60)
_STOP_ABOVE_SOC = 0.6


@dataclass(frozen=True, slots=True)
class BatteryDesign:
    battery_type: BatteryType = "start-stop"
    case_width_mm: Literal[129, 173] = 173
    start_stop: bool = True  # the vehicle stops its engine at lights
    soc: float = 0.85
    soh_c: float = 1.0
    sample_s: float = 5.0
    current_offset_a: float = 0.005
    capture_restarts: bool = False  # capture every crank, and not just the first of a trip
    climate: Climate = field(default_factory=Climate)

    @property
    def capacity_ah(self) -> float:
        return _CAPACITY_AH[self.case_width_mm]


class _Row(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc: float
    soh_c: float
    soh_r: float


class StarterBattery:
    """Each action moves the battery's clock on, and returns what was logged meanwhile."""

    def __init__(self, design: BatteryDesign, seed: int = 0, start_s: float = 0.0) -> None:
        self.design, self.time_s = design, start_s
        self._random = np.random.default_rng(seed)
        self.temperature_c = self._ambient_c()
        self._fit(design.battery_type, design.soc, design.soh_c)

    @property
    def soh_r(self) -> float:
        lost = 1 - self.soh_c
        return 1 + 1.2 * lost + 3 * lost**2  # ever faster, as the grids corrode

    def drive(self, duration_s: float, road: Road = "town") -> Recording:
        """Crank, then run with the alternator charging. A start-stop car also stops and cranks at lights."""
        end_s, step_s = self.time_s + duration_s, self.design.sample_s
        bay_c, load_a = self._ambient_c() + _ENGINE_BAY_K, self._random.uniform(12, 28)
        rows, captures = [self._step(step_s, -_WAKING_A, self.temperature_c)], [self._crank()]
        while self.time_s < end_s:
            running_s = min(self._random.uniform(*_RUNNING_S[road]), end_s - self.time_s)
            for _ in range(math.ceil(running_s / step_s)):
                rows.append(self._step(step_s, self._accepted_a(), bay_c, charging=True))
            if self.design.start_stop and self.soc > _STOP_ABOVE_SOC and self.time_s < end_s:
                for _ in range(math.ceil(self._random.uniform(*_STOPPED_S) / step_s)):
                    rows.append(self._step(step_s, -load_a, bay_c))
                restart = self._crank()
                captures += [restart] if self.design.capture_restarts else []
        return self._sense(rows, captures)

    def park(self, duration_s: float) -> Recording:
        """Stand with only the clock and the locks drawing current."""
        often_s, seldom_s = _PARKED_SAMPLES_S
        first_s = min(duration_s, _PARKED_OFTEN_S)
        after_s = np.r_[np.arange(0, first_s, often_s), np.arange(first_s, duration_s, seldom_s), duration_s]
        steps_s = np.r_[self.design.sample_s, np.diff(after_s).clip(min=1)]
        ambient_c = self.design.climate.at(self.time_s + steps_s.cumsum())
        steps = zip(steps_s.tolist(), ambient_c.tolist(), strict=True)
        return self._sense([self._step(step_s, -_PARKED_A, air_c) for step_s, air_c in steps], [])

    def inject(self, fault: Fault) -> None:
        """From now on the battery has this fault."""
        match fault.kind:
            case "weak-battery":
                self._failing_per_s, self._failing_left_s = -math.log1p(-fault.amount) / _FAILING_S, _FAILING_S
            case "wrong-type":
                self._fit("ordinary", soc=0.95, soh_c=1.0)
            case _:
                raise InputError(f"a 12 V battery cannot have the fault {fault.kind}")

    def circuit(self) -> Circuit:
        """The true Rohm, Rct1 and C1 at the present temperature, charge and age."""
        cold = 1 / (self.temperature_c + 273.15) - 1 / 298.15
        spent = 1 - self.soc
        return Circuit(
            self._new.ohmic_ohm * self.soh_r * math.exp(750 * cold) * (1 + 0.2 * spent + 0.7 * spent**2),
            self._new.transfer_ohm * self.soh_r * math.exp(1300 * cold) * (1 + 0.3 * spent + spent**2),
            self._new.double_layer_f * (1 - 0.3 * spent) / self.soh_r,
        )

    def _fit(self, battery_type: BatteryType, soc: float, soh_c: float) -> None:
        self.battery_type, self.soc, self.soh_c = battery_type, soc, soh_c
        typical = _CIRCUITS[self.design.case_width_mm, battery_type]
        self._new = Circuit(*(typical * self._random.normal(1, 0.03, len(typical))).tolist())
        self._pore_soc = self._polarisation_v = self._failing_per_s = self._failing_left_s = 0.0
        self._surface_v = [0.0] * len(_SURFACE_FADES)

    def _ambient_c(self) -> float:
        return float(self.design.climate.at(np.array(self.time_s)))

    def _emf_v(self) -> float:
        acid = min(self.soc + self._pore_soc, 1.05)
        warmth_v = _EMF_V_PER_K * (self.temperature_c - 25)
        return _EMPTY_V + (_FULL_V - _EMPTY_V) * acid * (1.08 - 0.08 * acid) + warmth_v

    def _accepted_a(self) -> float:
        """The current at the alternator's voltage, limited by how fast the sulphate left can dissolve."""
        headroom_v = _ALTERNATOR_V - self._emf_v() - sum(self._surface_v)
        eagerness = 2.4 if self.battery_type == "start-stop" else 1.4
        warmth = math.exp((self.temperature_c - 25) / 40)
        rate_c = eagerness * warmth * headroom_v * max(1 - self.soc - self._pore_soc / 2, 0) + _GASSING_C
        return min(rate_c * self.design.capacity_ah * self.soh_c, _ALTERNATOR_A)

    def _step(self, step_s: float, current_a: float, around_c: float, charging: bool = False) -> _Row:
        rate_c = current_a / (self.design.capacity_ah * self.soh_c)
        self._pass_charge(step_s, rate_c - _GASSING_C * charging)
        self.temperature_c += _way(step_s, _THERMAL_S) * (around_c - self.temperature_c)
        overvoltage_v = _SURFACE_SHARE * (_ALTERNATOR_V - self._emf_v()) * self.soc**4
        for index, (share, fade_s) in enumerate(_SURFACE_FADES):
            # A load strips the surface charge far faster than it fades by itself.
            lag_s = _SURFACE_BUILD_S if charging else 1 / (1 / fade_s + abs(rate_c) / 20)
            target_v = share * overvoltage_v * charging
            self._surface_v[index] += _way(step_s, lag_s) * (target_v - self._surface_v[index])
        settled_v = _POLARISATION_V * self.soh_r * math.asinh(rate_c / 0.1)
        self._polarisation_v += _way(step_s, _POLARISATION_S) * (settled_v - self._polarisation_v)
        circuit = self.circuit()
        voltage_v = self._inner_v() + current_a * (circuit.ohmic_ohm + circuit.transfer_ohm)
        if charging and current_a < _ALTERNATOR_A:
            voltage_v = _ALTERNATOR_V
        self.time_s += step_s
        return _Row(self.time_s, current_a, voltage_v, self.temperature_c, self.soc, self.soh_c, self.soh_r)

    def _inner_v(self) -> float:
        return self._emf_v() + sum(self._surface_v) + self._polarisation_v

    def _pass_charge(self, step_s: float, rate_c: float) -> None:
        moved = rate_c * step_s / 3600
        self.soc = min(max(self.soc + moved, 0.0), 1.0)
        self._pore_soc += _way(step_s, _PORE_S) * (_PORE_LEAD_H * rate_c - self._pore_soc)
        wear = _FADE_PER_CYCLE[self.battery_type] * abs(moved) / 2 + _FADE_PER_YEAR * step_s / (365 * DAY_S)
        failing_s = min(step_s, self._failing_left_s)
        self._failing_left_s -= failing_s
        self.soh_c *= math.exp(-wear - self._failing_per_s * failing_s)

    def _crank(self) -> Capture:
        """The slow samples miss a crank, as a real sensor's do: only its capture shows it."""
        current_a, voltage_v = crank_waveform(self._random, self.circuit(), self._inner_v(), self.temperature_c)
        rate_c = float(current_a.mean()) / (self.design.capacity_ah * self.soh_c)
        self._pass_charge(len(current_a) / CRANK_RATE_HZ, rate_c)
        noise = self._random.standard_normal((2, len(current_a)))
        return Capture(
            round(self.time_s + 0.1, 3),
            CRANK_RATE_HZ,
            quantise(current_a + 0.3 * noise[0], 0.1).round(1),
            quantise(voltage_v + 0.002 * noise[1], 0.001).round(3),
            round(self.temperature_c, 1),
        )

    def _sense(self, rows: list[_Row], captures: list[Capture]) -> Recording:
        time_s, current_a, voltage_v, temperature_c, soc, soh_c, soh_r = np.array(rows).T[:, :, None]
        noise = self._random.standard_normal((2, len(rows), 1))
        samples = Samples(
            time_s.ravel(),
            quantise(current_a + self.design.current_offset_a + 0.01 * noise[0], 0.01),
            quantise(voltage_v + 0.001 * noise[1], 0.001),
            quantise(temperature_c, 0.1),
        ).rounded()
        truth = Estimates(samples.time_s, {"soc": soc, "soh_c": soh_c, "soh_r": soh_r})
        return Recording(samples, truth, captures)


def _way(step_s: float, lag_s: float) -> float:
    """How much of its way a first-order lag goes in one step."""
    return -math.expm1(-step_s / lag_s)
