import re
import subprocess

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cellfleet.estimators.lead_acid.circuit import TYPICAL_CIRCUIT
from cellfleet.estimators.lead_acid.circuit.export import export
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit
from cellfleet.estimators.lead_acid.circuit.patterns import Step, simulate

# Duration, current and voltage limit per 12 V.
STEPS = [(5, 0, 20), (40, -45, 20), (1, -300, 20), (60, 100, 14.0), (30, 0, 20), (20, -20, 20), (120, 100, 14.8)]


def ours(circuit, soc, steps):
    """The times away from the steps' edges, with our voltages and currents."""
    pattern = [Step(duration_s=s, current_a=a, limit_v=v * circuit.blocks) for s, a, v in steps]
    run, _ = simulate(circuit, pattern, soc=soc, every_s=0.1)
    inside = np.abs(run.time_s - np.rint(run.time_s)) > 0.05
    return run.time_s[inside], run.voltage_v[inside], run.current_a[inside]


def staircase(values):
    ends_s = np.cumsum([duration_s for duration_s, _, _ in STEPS])
    corners = zip([0, *ends_s[:-1]], ends_s, values, strict=True)
    return " ".join(f"{start + 1e-4} {value} {end} {value}" for start, end, value in corners)


@pytest.mark.parametrize(("soc", "blocks"), [(0.9, 1), (0.995, 1), (0.15, 2)])
def test_ngspice_agrees_within_ten_millivolts(program, tmp_path, soc, blocks):
    circuit = Circuit(TYPICAL_CIRCUIT, 32.0, blocks)
    (tmp_path / "battery.lib").write_text(export(circuit, "spice"))
    (tmp_path / "bench.cir").write_text(f"""A current source that gives way at a voltage limit
.include battery.lib
X1 plus 0 lead_acid_battery soc0={soc}
Vdemand demand 0 PWL({staircase([a for _, a, _ in STEPS])})
Vmost most 0 PWL({staircase([v * blocks for _, _, v in STEPS])})
Bsource 0 source I = V(demand)
Bclamp source 0 I = 1e6 * max(V(source) - V(most), 0)
Vmeter source plus 0
.options reltol=1e-5
.control
tran 0.02 {sum(s for s, _, _ in STEPS)} uic
wrdata result.txt V(plus) I(Vmeter)
quit
.endc
.end
""")
    subprocess.run([program("ngspice"), "-b", "bench.cir"], cwd=tmp_path, check=True, capture_output=True, timeout=120)
    spice_s, spice_v, _, spice_a = np.loadtxt(tmp_path / "result.txt").T
    time_s, voltage_v, current_a = ours(circuit, soc, STEPS)
    assert spice_s[-1] >= time_s[-1]
    assert np.abs(np.interp(time_s, spice_s, spice_v) - voltage_v).max() < 0.01
    assert np.sqrt(np.mean((np.interp(time_s, spice_s, spice_a) - current_a) ** 2)) < 0.3


def test_the_equations_in_the_vhdl_text_give_our_voltages():
    """No free simulator runs VHDL-AMS, but its expressions are also Python's."""
    circuit = Circuit(TYPICAL_CIRCUIT, 32.0, 2)
    equations = dict(re.findall(r"([\w']+) == ([^;]+);", export(circuit, "vhdl-ams")))
    functions = {"realmin": min, "realmax": max, "exp": np.exp, "arcsinh": np.arcsinh}
    states = ("soc", "first_v", "second_v")

    def value(name, state, current_a):
        return eval(f"({equations[name]})", functions | dict(zip(states, state, strict=True)) | {"i": current_a})

    for soc, current_a in ((0.2, -60), (0.97, 30)):
        time_s, voltage_v, _ = ours(circuit, soc, [(200, current_a, 40)])
        solved = solve_ivp(
            lambda _, state, a=current_a: [value(f"{name}'dot", state, a) for name in states],
            (0, 200),
            [soc, 0, 0],
            t_eval=time_s,
            rtol=1e-8,
        )
        assert value("v", solved.y, current_a) == pytest.approx(voltage_v, abs=0.001)


def test_ghdl_parses_the_vhdl_ams_and_finds_its_names_and_types_sound(program, tmp_path):
    def ghdl(action, source):
        (tmp_path / "battery.vhd").write_text(source)
        command = [program("ghdl"), action, "--ams", "battery.vhd"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    text = export(Circuit(TYPICAL_CIRCUIT, 32.0), "vhdl-ams")
    assert ghdl("-f", text).stderr == ""
    assert ghdl("-f", text.replace("break soc =>", "break soc")).stderr

    # GHDL 2.0 has no electrical package and crashes on terminals as ports, so both are declared inside.
    inside = "nature electrical is real across real through ground reference; terminal plus, minus : electrical;"
    text = re.sub(r"(use ieee.electrical|port).*", "", text).replace("quantity v ", f"{inside} quantity v ")
    assert (done := ghdl("-s", text)).returncode == 0, done.stderr
    assert "no declaration" in ghdl("-s", text.replace("+ second_v;", "+ third_v;")).stderr
    assert ghdl("-s", text.replace("1.0 - soc", "1 - soc")).returncode != 0
