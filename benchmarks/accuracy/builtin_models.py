"""Regenerate the built-in lithium models from the measured data.

python -m benchmarks.accuracy.builtin_models DATA

Every fit starts from the rough cell below, never from the models that it replaces. Run `builtin_ageing` afterwards.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pybamm

from benchmarks.accuracy.measured import first_days, lab_cells, read_columns, read_samples
from cellfleet.estimators import lithium
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import LithiumChemistry, PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.lithium import LithiumModel
from cellfleet.estimators.lithium.fit import fit
from cellfleet.estimators.lithium.fit.assemble import ocv_curve, surfaces
from cellfleet.estimators.lithium.fit.voltage import CURVE_SOC, GRID_C, GRID_SOC
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, OCV_SD, OCV_SHIFT, OVERPOTENTIAL_SD, resample

ROUGH_SOC = (-0.1, -0.02, 0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.99, 1, 1.02)
ROUGH_OCV_V = {
    "nmc": (1.5, 2.6, 2.95, 3.15, 3.3, 3.4, 3.52, 3.65, 3.8, 3.99, 4.08, 4.15, 4.175, 4.19, 4.23),
    "nca": (1.5, 2.5, 2.9, 3.1, 3.22, 3.35, 3.48, 3.62, 3.79, 3.96, 4.06, 4.13, 4.16, 4.18, 4.23),
    "lco": (1.5, 2.6, 3.1, 3.45, 3.63, 3.69, 3.74, 3.79, 3.88, 4.01, 4.09, 4.16, 4.18, 4.19, 4.22),
    "lmo": (1.5, 2.6, 3.05, 3.3, 3.48, 3.6, 3.75, 3.88, 3.955, 4.05, 4.09, 4.15, 4.17, 4.185, 4.22),
    "lfp": (1.2, 2.1, 2.5, 2.85, 3.06, 3.19, 3.24, 3.298, 3.309, 3.337, 3.343, 3.36, 3.42, 3.55, 3.8),
}
# For each surface: its value at 25 °C, its activation temperature in K, and its rise towards empty.
ROUGH_SURFACES = (
    *((0.07, 2000, 0.3), (0.012, 6000, 2), (0.012, 4000, 2), (0.025, 3000, 1), (0.015, 3000, 1)),
    *((0.015, 3000, 1), (0.012, 3000, 0), (0.015, 3000, 0), (0.008, 0, 2), (0, 0, 0), (0.012, 0, 4), (0.15, 0, 2)),
)
LIMITS_V = {"nmc": (2.8, 4.2), "nca": (2.5, 4.2), "lco": (2.75, 4.2), "lmo": (2.8, 4.2), "lfp": (2.5, 3.65)}
LIMITS_V |= {"lto": (1.5, 2.8), "sodium-ion": (1.5, 4.0)}
# Logistic steps of (volts, place, width), fitted to the mean of six measured graphites and to PyBaMM's hard carbon.
# The graphite's upper step is kept as narrow as in any one of them. Titanate is flat.
GRAPHITE = ((0.21, 0.033, 0.009), (0.102, 0.149, 0.038), (0.04, 0.52, 0.025))
ANODES = dict.fromkeys(LIMITS_V, GRAPHITE) | {"lto": (), "sodium-ion": ((0.34, 0.04, 0.031), (1.06, 0.118, 0.101))}
TITANATE_V = 1.55
# A straight fall over the upper two thirds, a shoulder at 2.5 V, and then the end.
SODIUM_SOC, SODIUM_OCV_V = (0, 0.04, 0.1, 0.2, 0.33, 1), (1.8, 2.15, 2.38, 2.56, 2.75, 3.97)
# Where the curve is flat, the same difference between makes is more of the capacity.
CAPACITY_SD = {"lco": 0.06}

PANASONIC = "Panasonic 18650PF (P. Kollmeyer, doi:10.17632/wykht8y7tg.1)"
HG2 = "LG 18650HG2 (Kollmeyer, Vidal, Naguib and Skells, doi:10.17632/cp3473x7xv.3)"
NICKEL = f"Resistances: {PANASONIC} and {HG2}."
SOURCES = {
    "nmc": "OCV: LG 18650HG2; LG M50 (Imperial College London, PyProBE sample data); an NMC111 pouch cell "
    f"(About:Energy, BPX example); an NMC532 pouch cell (PyBaMM's Mohtat2020). {NICKEL}",
    "nca": f"OCV: Panasonic 18650PF; Sony VTC5A (Wassiliadis et al., doi:10.1016/j.est.2022.105951). {NICKEL}",
    "lfp": f"A123 2.3 Ah (G. Plett, ESC toolbox, University of Colorado Colorado Springs), averaged with {NICKEL}",
    "lco": "NASA Ames cell RW26 (Bole, Kulkarni and Daigle, 2014); CALCE CS2_35 (He, Williard, Osterman and "
    f"Pecht, 2011); OCV also from PyBaMM's Ai2020. Temperature dependence of {NICKEL}",
    "lmo": f"A 2013 Nissan Leaf cell (Wiggins, Allu and Wang, doi:10.5281/zenodo.2580327). "
    f"Temperature dependence of {NICKEL}",
    "lto": "No whole cell was measured. OCV: two NMC half cells (NREL's ampworks; PyBaMM's Chen2020) against a flat "
    f"titanate anode. {NICKEL}",
    "sodium-ion": "No cell was measured. OCV: drawn after the description of Hakadi's 18650 cell by the GitHub user "
    f"MaxMax-embedded. {NICKEL}",
}


def generic(chemistry: LithiumChemistry, curve: lithium.model.OcvCurve, tables: Floats) -> LithiumModel:
    return LithiumModel(
        chemistry=chemistry,
        capacity_ah=60,
        voltage_min_v=LIMITS_V[chemistry][0],
        voltage_max_v=LIMITS_V[chemistry][1],
        generic=True,
        source=SOURCES[chemistry],
        ocv=curve,
        surfaces=surfaces(tables),
        hysteresis_span=0.1,
        resistance_sd=0.5 if chemistry == "lfp" else 0.35,
        capacity_sd=CAPACITY_SD.get(chemistry, 0.03),
    )


def rough_tables() -> Floats:
    cold = 1 / (GRID_C + 273.15) - 1 / 298.15
    return np.array(
        [
            value * np.outer(np.exp(kelvin * cold), 1 + rise * np.exp(-GRID_SOC / 0.08))
            for value, kelvin, rise in ROUGH_SURFACES
        ]
    )


def fit_cell(chemistry: LithiumChemistry, logs: Sequence[Samples], capacity_ah: float, tables: Floats) -> LithiumModel:
    start = generic(chemistry, ocv_curve(np.interp(CURVE_SOC, ROUGH_SOC, ROUGH_OCV_V[chemistry])), tables)
    spec = PackSpec(cells=1, capacity_ah=capacity_ah)
    return fit([screen(log, start, spec) for log in logs], capacity_ah, start)[0]


def smooth_tables(*models: LithiumModel) -> Floats:
    """The models' geometric mean, without the wrinkles that belong to one make."""
    tables = rough_tables()
    cold = (25 - GRID_C) / 25
    basis = np.kron(np.vander(cold, 3), np.column_stack([GRID_SOC**0, GRID_SOC, np.exp(-GRID_SOC / 0.12)]))
    fitted = np.mean([np.log(resample(model.surfaces, GRID_C, GRID_SOC)[:OCV_SHIFT]) for model in models], axis=0)
    coefficients = np.linalg.lstsq(basis, fitted.reshape(OCV_SHIFT, -1).T)[0]
    tables[:OCV_SHIFT] = np.exp(basis @ coefficients).T.reshape(fitted.shape)
    return tables


def curve_v(model: LithiumModel) -> Floats:
    """The model's curve, stretched so that 0 is where it falls away and 1 is full."""
    empty_v = 2.5 if model.chemistry == "lfp" else 2.95
    empty = max(np.interp(empty_v, model.ocv.voltage_v, model.ocv.soc), -0.02)
    return np.interp(empty + CURVE_SOC * (1 - empty), model.ocv.soc, model.ocv.voltage_v)


def _beyond_ends(soc: Floats, voltage_v: Floats) -> Floats:
    return np.interp(
        CURVE_SOC, np.r_[-0.1, soc, 1.02], np.r_[min(1.5, voltage_v[0] / 2), voltage_v, voltage_v[-1] + 0.03]
    )


def pybamm_curve_v(name: str) -> Floats:
    values, soc = pybamm.ParameterValues(name), np.linspace(0, 1, 201)
    x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    positive = values["Positive electrode OCP [V]"](pybamm.Vector(y_empty + soc * (y_full - y_empty)))
    negative = values["Negative electrode OCP [V]"](pybamm.Vector(x_empty + soc * (x_full - x_empty)))
    return _beyond_ends(soc, values.evaluate(positive - negative).ravel())


def nmc111_curve_v() -> Floats:
    """About:Energy's electrode potentials of a 12.5 Ah pouch cell, from the BPX standard's example."""
    soc = np.linspace(0, 1, 201)
    x, y = 0.005504 + soc * (0.75668 - 0.005504), 0.9621 + soc * (0.42424 - 0.9621)
    negative = 0.947057878 * np.exp(-159.418743 * x) - 35092.8033
    for size, steepness, centre in (
        (0.164230269, -45.5509094, 0.0324116012),
        (0.0369968491, -19.6718868, 0.168334476),
        (19151.7003, 3.19648312, 1.85139824),
        (54244.8511, -3.19009848, 2.01660395),
    ):
        negative += size * np.tanh(steepness * (x - centre))
    positive = 10.04892207 - 4.24678547 - 3.04420906 * y
    positive += 0.65637536 * np.tanh(4.02134095 * (y - 0.80063948)) - 0.3757068 * np.tanh(
        59.33067782 * (y - 0.99784492)
    )
    return _beyond_ends(soc, positive - negative)


def blend(chemistry: LithiumChemistry, curves_v: list[Floats], tables: Floats) -> LithiumModel:
    """The makes' mean curve, with their differences as its error."""
    mean_v = np.mean(curves_v, axis=0)
    ends = np.clip(CURVE_SOC / 0.1, 0, 1) * np.clip((1 - CURVE_SOC) / 0.03, 0, 1)
    remainder_v2 = np.mean(((curves_v - mean_v) * ends) ** 2, axis=0)
    slope_v = np.diff(np.interp(np.add.outer([-0.02, 0.02], GRID_SOC), CURVE_SOC, mean_v), axis=0)[0] / 0.04
    floor_v = {"lfp": 0.005, "lto": 0.02, "sodium-ion": 0.06}.get(chemistry, 0.008 if len(curves_v) > 1 else 0.012)
    tables = tables.copy()
    error_v = 1.35 * np.sqrt(np.interp(GRID_SOC, CURVE_SOC, remainder_v2) + floor_v**2 + (0.01 * slope_v) ** 2)
    tables[OCV_SD] = np.hypot(error_v, 0.005 * np.maximum(25 - GRID_C[:, None], 0) / 25)
    tables[OVERPOTENTIAL_SD] = 0.12 + 0.3 * np.exp(-GRID_SOC / 0.1) + 0.05 * np.maximum(25 - GRID_C[:, None], 0) / 25
    return generic(chemistry, ocv_curve(mean_v), tables)


def titanate_curves_v(data: Path) -> list[Floats]:
    """Each cathode from 4.15 V down, since such cells are charged to 2.6 V at rest. The anode adds the last fall."""
    curves_v = []
    for name in ("ampworks_nmc", "pybamm_nmc_lgm50_ocp_chen2020"):
        half = read_columns(data / f"curves/{name}.csv")
        order = np.argsort(half["voltage_v"])
        x, voltage_v = half["x"][order], half["voltage_v"][order]
        empty, full = np.interp((3.6, 4.15), voltage_v, x)
        soc = np.linspace(0, 1, 201)
        cathode_v = np.interp(soc, (x - empty) / (full - empty), voltage_v)
        curves_v.append(_beyond_ends(soc, cathode_v - TITANATE_V - 0.3 * np.exp(-soc / 0.02)))
    return curves_v


def build(data: Path) -> list[LithiumModel]:
    lab = {
        chemistry: fit_cell(
            chemistry, [read_samples(file.path) for file in cell.files], cell.capacity_ah, rough_tables()
        )
        for chemistry, cell in lab_cells(data).items()
    }
    nickel = smooth_tables(lab["nmc"], lab["nca"])
    m50 = fit_cell("nmc", [read_samples(data / "relaxation/lgm50_imperial_c10_25degc.csv.gz")], 5.0, nickel)
    slow = [read_samples(data / f"relaxation/vtc5a_c100_{way}.csv.gz") for way in ("discharge", "charge")]
    vtc5a = fit_cell("nca", slow, 2.575, nickel)
    # The other chemistries have no silicon in the anode, and little hysteresis.
    plain = nickel.copy()
    plain[HYSTERESIS_V] = rough_tables()[HYSTERESIS_V] / 2
    leaf = fit_cell("lmo", [read_samples(data / "packs/leaf_24kwh_cell_hppc_25c.csv.gz")], 31.0, plain)
    cobalt = []
    for name in ("nasa_rw26", "calce_cs2_35"):
        log, capacity_ah = first_days(data / "ageing" / name)
        cobalt.append(fit_cell("lco", [log], capacity_ah, plain))
    iron = smooth_tables(lab["lfp"], lab["lfp"], lab["nmc"], lab["nca"])
    iron[HYSTERESIS_V] = smooth_tables(lab["lfp"])[HYSTERESIS_V]
    return [
        blend("nmc", [curve_v(lab["nmc"]), curve_v(m50), nmc111_curve_v(), pybamm_curve_v("Mohtat2020")], nickel),
        blend("nca", [curve_v(lab["nca"]), curve_v(vtc5a)], nickel),
        blend("lfp", [curve_v(lab["lfp"])], iron),
        blend("lco", [*map(curve_v, cobalt), pybamm_curve_v("Ai2020")], smooth_tables(*cobalt)),
        blend("lmo", [curve_v(leaf)], smooth_tables(leaf)),
        blend(
            "lto",
            titanate_curves_v(data),
            plain * np.where(np.arange(len(plain)) < HYSTERESIS_V, 0.4, 1)[:, None, None],
        ),
        blend("sodium-ion", [_beyond_ends(np.array(SODIUM_SOC), np.array(SODIUM_OCV_V))], nickel),
    ]


def write_model(model: LithiumModel) -> None:
    path = Path(lithium.__file__).parent / "builtin" / f"{model.chemistry}.json"
    path.write_text(model.model_dump_json(exclude_none=True) + "\n", encoding="utf-8")
    print(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    for model in build(parser.parse_args().data):
        write_model(model)


if __name__ == "__main__":
    main()
