"""PyBaMM's porous-electrode lead-acid model (Sulzer et al. 2019) as a battery on a test bench.

It shares no equation or parameter with cellfleet, so it serves as an independent truth. It has no
gassing and no sulphate dissolution, so it takes charge far better than a real battery and will charge
past full. Temperature enters only through RT/F.
"""

import os
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cellfleet.estimators.core.samples import Floats, Samples

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

CELLS = 6
CUTOFF_V = 10.5
PLATES = "Number of electrodes connected in parallel to make a cell"
# What one pair of plates gives in five hours down to the cut-off. A test holds this to the model.
AH_PER_PLATE = 2.555
_NO_LIMIT_V = 100.0


@dataclass(frozen=True)
class Run:
    """What a bench would log, and the true SOC."""

    samples: Samples
    soc: Floats


def _source(variables: dict[str, Any]) -> Any:
    """A current source that falls back to constant voltage at its limit. PyBaMM counts discharge as positive."""
    voltage_v = CELLS * variables["Voltage [V]"]
    wanted_a = pybamm.InputParameter("current_a") - voltage_v * pybamm.InputParameter("load_siemens")
    excess_a = -variables["Current [A]"] - wanted_a
    excess_v = voltage_v - pybamm.InputParameter("limit_v")
    return pybamm.maximum(excess_a / 100, excess_v)


@cache
def _built(plates: float, temperature_c: float) -> Any:
    model = pybamm.lead_acid.Full({"operating mode": _source, "surface form": "differential"})
    model.events = []
    values = pybamm.ParameterValues("Sulzer2019")
    kelvin = temperature_c + 273.15
    values.update({PLATES: plates, "Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
    points = {"x_n": 8, "x_s": 8, "x_p": 8}
    simulation = pybamm.Simulation(model, parameter_values=values, var_pts=points)
    simulation.build()
    return simulation.built_model, pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-6)


class Battery:
    """A 12 V battery, settled at `soc`. `health` is the share of its plate area that is left."""

    def __init__(
        self, capacity_ah: float = 60.0, soc: float = 1.0, temperature_c: float = 25.0, health: float = 1.0
    ) -> None:
        self.capacity_ah, self.temperature_c = capacity_ah * health, temperature_c
        self._model, self._solver = _built(self.capacity_ah / AH_PER_PLATE, temperature_c)
        self._solution: Any = None
        self._rows: list[Floats] = []
        self.time_s, self.soc = 0.0, 1.0
        if soc < 1:
            self.hold(-self.capacity_ah / 20, (1 - soc) * 20 * 3600, step_s=3600)
            self.hold(0, 12 * 3600, step_s=3600)
            self._rows.clear()
            self.time_s = 0.0

    def hold(
        self,
        current_a: float,
        seconds: float,
        limit_v: float = _NO_LIMIT_V,
        step_s: float = 1.0,
        load_ohm: float = np.inf,
    ) -> float:
        """Apply a current (positive charges, up to `limit_v`), log every `step_s`, and give the last voltage.

        `load_ohm` puts a resistor across the battery as well.
        """
        offsets_s = np.linspace(0, seconds, max(1, round(seconds / step_s)) + 1)
        self._solution = self._solver.step(
            self._solution,
            self._model,
            seconds,
            t_interp=offsets_s,
            inputs={"current_a": current_a, "limit_v": limit_v, "load_siemens": 1 / load_ohm},
            save=False,
        )
        current, voltage, drawn_ah = (
            self._solution[name].entries for name in ("Current [A]", "Voltage [V]", "Discharge capacity [A.h]")
        )
        soc = 1 - drawn_ah / self.capacity_ah
        self._rows.append(np.column_stack((self.time_s + offsets_s, -current, CELLS * voltage, soc))[1:])
        self.time_s, self.soc = self.time_s + seconds, float(soc[-1])
        return float(CELLS * voltage[-1])

    def log(self) -> Run:
        """All that was logged so far. Each row is a spot reading at the end of its step."""
        time_s, current_a, voltage_v, soc = np.concatenate(self._rows).T.copy()
        temperature_c = np.full((len(soc), 1), self.temperature_c)
        return Run(Samples(time_s, current_a[:, None], voltage_v[:, None], temperature_c).rounded(), soc)
