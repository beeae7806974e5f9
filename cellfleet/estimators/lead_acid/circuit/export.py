"""The circuit as a SPICE subcircuit and as a VHDL-AMS entity. Both hold the equations of `parameters`."""

from typing import Literal, TypeAlias

from cellfleet.estimators.lead_acid.circuit.parameters import OVERCHARGE_SOC, Branch, Circuit, Pair

ExportFormat: TypeAlias = Literal["spice", "vhdl-ams"]


def export(circuit: Circuit, export_format: ExportFormat) -> str:
    return _spice(circuit) if export_format == "spice" else _vhdl_ams(circuit)


def _real(value: float) -> str:
    """With the decimal point that VHDL insists on."""
    return f"{value:.8e}"


def _title(circuit: Circuit) -> str:
    return f"{12 * circuit.blocks} V {circuit.capacity_ah:.4g} Ah lead-acid battery, exported by cellfleet"


def _settled(circuit: Circuit, branch: Branch, current: str, room: str, asinh: str) -> str:
    """R·I as an expression that both languages read."""
    per_a = _real(branch.ohm_ah / circuit.capacity_ah / branch.bend_v)
    growth = f"(1.0 + {_real(branch.rise)} * exp(-{room} / {_real(branch.width_soc)}))"
    return f"{_real(branch.bend_v * circuit.blocks)} * {asinh}({current} * {per_a} * {growth})"


def _speed(circuit: Circuit, pair: Pair, current: str) -> str:
    """1 / (R·C)"""
    halving_a = _real(pair.halving_rate * circuit.capacity_ah)
    return f"(1.0 + abs({current}) / {halving_a}) / {_real(pair.time_constant_s)}"


def _emf(circuit: Circuit, soc: str) -> str:
    parameters, blocks = circuit.parameters, circuit.blocks
    return f"{_real(parameters.emf_empty_v * blocks)} + {_real(parameters.emf_rise_v * blocks)} * {soc}"


def _series_ohm(circuit: Circuit) -> str:
    return _real(circuit.parameters.series_ohm_ah * circuit.blocks / circuit.capacity_ah)


def _spice(circuit: Circuit) -> str:
    def pair_lines(name: str, pair: Pair) -> str:
        charge = _settled(circuit, pair.charge, "max(I(Vsense), 0)", "max(1 - V(soc), 0)", "asinh")
        discharge = _settled(circuit, pair.discharge, "min(I(Vsense), 0)", "max(V(soc), 0)", "asinh")
        return f"""\
C{name} {name} 0 1 IC=0
B{name} 0 {name} I = ({charge}
+ + {discharge}
+ - V({name})) * {_speed(circuit, pair, "I(Vsense)")}"""

    stored = f"min(max(({1 + OVERCHARGE_SOC} - V(soc)) / {OVERCHARGE_SOC}, 0), 1)"
    return f"""\
* {_title(circuit)}
* Use: X1 plus minus lead_acid_battery soc0=0.9, in a transient analysis with UIC.
* The states are node voltages on 1 F capacitors: soc, and the RC pairs' first and second.
.subckt lead_acid_battery plus minus params: soc0=0.9
Vsense plus series 0
R0 series inner {_series_ohm(circuit)}
Bemf inner minus V = {_emf(circuit, "V(soc)")} + V(first) + V(second)
Csoc soc 0 1 IC={{soc0}}
Bsoc 0 soc I = (min(I(Vsense), 0)
+ + max(I(Vsense), 0) * {stored}) / {_real(3600 * circuit.capacity_ah)}
{pair_lines("first", circuit.parameters.first)}
{pair_lines("second", circuit.parameters.second)}
.ends lead_acid_battery
"""


def _vhdl_ams(circuit: Circuit) -> str:
    def pair_equation(name: str, pair: Pair) -> str:
        charge = _settled(circuit, pair.charge, "realmax(i, 0.0)", "realmax(1.0 - soc, 0.0)", "arcsinh")
        discharge = _settled(circuit, pair.discharge, "realmin(i, 0.0)", "realmax(soc, 0.0)", "arcsinh")
        return f"""\
  {name}'dot == ({charge}
    + {discharge}
    - {name}) * {_speed(circuit, pair, "i")};"""

    stored = f"realmin(realmax(({1 + OVERCHARGE_SOC} - soc) / {OVERCHARGE_SOC}, 0.0), 1.0)"
    return f"""\
-- {_title(circuit)}
library ieee;
use ieee.math_real.all;
use ieee.electrical_systems.all;

entity lead_acid_battery is
  generic (soc0 : real := 0.9);
  port (terminal plus, minus : electrical);
end entity lead_acid_battery;

architecture two_pairs of lead_acid_battery is
  quantity v across i through plus to minus;  -- a positive current charges
  quantity soc, first_v, second_v : real;
begin
  break soc => soc0, first_v => 0.0, second_v => 0.0;
  v == {_emf(circuit, "soc")} + {_series_ohm(circuit)} * i + first_v + second_v;
  soc'dot == (realmin(i, 0.0)
    + realmax(i, 0.0) * {stored}) / {_real(3600 * circuit.capacity_ah)};
{pair_equation("first_v", circuit.parameters.first)}
{pair_equation("second_v", circuit.parameters.second)}
end architecture two_pairs;
"""
