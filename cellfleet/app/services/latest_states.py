"""A pack's newest estimates as users see them: each cell's, and what they add up to."""

from collections.abc import Mapping

import numpy as np

from cellfleet.app.services import cell_states
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, Flags, Floats
from cellfleet.estimators.core.summary import pack_summary
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack


def latest_items(pack: Pack, newest: Latest | None, beliefs: bool) -> list[dict[str, object]]:
    if newest is None:
        return []
    cells = pack.spec.followed.cells
    heads: dict[str, list[object]] = {
        "cell": [0] if pack.spec.totals_only else list(range(1, cells + 1)),
        "time": [moment(newest.time_s)] * cells,
        **cell_states.made_by([newest.maker] * cells),
    }
    removed = _replaced_since(pack, newest.time_s)
    values = {
        name: np.where(removed, Evidence.JUST_FITTED if name.endswith("_evidence") else np.nan, column)
        for name, column in newest.values.items()
    }
    return cell_states.items(heads, values, beliefs)


def _replaced_since(pack: Pack, time_s: float) -> Flags:
    """The positions whose estimates of that time are of a cell that has since been taken out."""
    cells = [change.cell for change in pack.spec.replacements if change.time_s > time_s]
    return np.isin(np.arange(1, pack.spec.followed.cells + 1), cells)


def summary(pack: Pack, newest: Latest | None) -> dict[str, object]:
    """Empty until each of its cells has estimates."""
    if newest is None or _replaced_since(pack, newest.time_s).any():
        return {}
    values = cell_states.known(newest.values)
    soh_c, soh_r = _present(values["soh_c"]), _present(values["soh_r"])
    voltage_v = _present(values.get("voltage_v", np.empty(0)))
    figures = pack_summary(newest.values) | {
        "voltage_imbalance_v": np.ptp(voltage_v) if len(voltage_v) else None,
        "soh_c_min": soh_c.min() if len(soh_c) else None,
        "soh_c_median": np.median(soh_c) if len(soh_c) else None,
        "soh_r_max": soh_r.max() if len(soh_r) else None,
    }
    if pack.spec.totals_only:
        figures |= _of_mean_cell(newest.values, pack.spec.cells)
    shown = {name: float(f"{value:.5g}") if isinstance(value, float) else value for name, value in figures.items()}
    return {"time": moment(newest.time_s), **shown}


def _of_mean_cell(values: Mapping[str, Floats], in_series: int) -> dict[str, float | int | None]:
    """Energy and power are those of so many mean cells. Which cell limits them is not known."""
    lowest_v, highest_v = (float(values.get(name, [np.nan])[0]) for name in (LOWEST_CELL, HIGHEST_CELL))
    return (
        pack_summary({name: np.repeat(column, in_series) for name, column in values.items()})
        | dict.fromkeys(("soc_imbalance", "discharge_limiting_cell", "charge_limiting_cell"))
        | {LOWEST_CELL: lowest_v, HIGHEST_CELL: highest_v, "voltage_imbalance_v": highest_v - lowest_v}
    )


def _present(values: Floats) -> Floats:
    return values[np.isfinite(values)]
