"""A pack as a whole, now and over time. Cells in series hold no more than the weakest, so that is its health."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services import cell_states
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.summary import pack_summary
from cellfleet.store import history, latest
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.history import History
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack

_OF_WEAKEST = ("soh_c", "soh_c_sd", "capacity_ah", "capacity_sd_ah", "soh_c_evidence")


def health(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """From fields of (rows, cells). Each figure is (rows,), with NaN where no cell's is known."""
    known = cell_states.known(dict(values))
    by_share = np.isfinite(known["soh_c"]).any(axis=1, keepdims=True)
    sizes = np.where(by_share, known["soh_c"], known["capacity_ah"])
    weakest = np.nan_to_num(sizes, nan=np.inf).argmin(axis=1)
    found = {name: known[name][np.arange(len(weakest)), weakest] for name in _OF_WEAKEST}
    return found | {"soh_c_mean": _mean(known["soh_c"])}


def energies_wh(pack: Pack, newest: Latest) -> tuple[float, float]:
    """What a full pack gives now, and gave when new. NaN where that is not known."""
    figures, summary = health(as_row(newest).values), pack_summary(newest.values)
    full_wh, new_wh = _in_series(pack) * np.array([summary["full_energy_wh"], summary["new_energy_wh"]], float)
    is_sized, is_rated = np.isfinite([figures["capacity_ah"][0], figures["soh_c"][0]])
    return float(full_wh if is_sized else np.nan), float(new_wh if is_rated else np.nan)


def as_row(newest: Latest) -> History:
    values = {name: newest.values.get(name, np.nan * newest.values["soc"])[None] for name in history.FIELDS}
    return History(np.array([newest.time_s]), [newest.maker], values)


def pieces(connection: Connection, pack: Pack, span: Span, points: int, newest: Latest | None) -> Iterator[History]:
    """At most `points` rows in all, ending with the newest estimate if the span holds that."""
    if newest and span.after_ms < to_ms(newest.time_s) <= span.until_ms:
        yield from pieces(connection, pack, span._replace(until_ms=to_ms(newest.time_s) - 1), points - 1, None)
        yield as_row(newest)
    else:
        yield from history.thinned_pieces(connection, span, pack.spec.followed.cells, points)


def items(connection: Connection, pack: Pack, span: Span, points: int) -> list[dict[str, Any]]:
    """Oldest first, as the API gives them."""
    newest, found = latest.get(connection, pack.id), []
    # History keeps no energy at full charge, so earlier capacities are valued as today's is.
    wh_per_ah = energies_wh(pack, newest)[0] / health(as_row(newest).values)["capacity_ah"][0] if newest else np.nan
    for piece in pieces(connection, pack, span, points, newest):
        figures = _charge(pack, piece) | health(piece.values) | _readings(pack, piece.values)
        figures["full_energy_wh"] = wh_per_ah * figures["capacity_ah"]
        heads: dict[str, list[Any]] = {"time": list(map(moment, piece.time_s)), **cell_states.made_by(piece.makers)}
        found += cell_states.items(heads, figures, beliefs=True)
    return found


def _in_series(pack: Pack) -> int:
    """How many cells each column of estimates stands for."""
    return pack.spec.cells if pack.spec.totals_only else 1


def _charge(pack: Pack, piece: History) -> dict[str, Floats]:
    needed = {name: piece.values[name] for name in ("soc", "soc_sd", "capacity_ah", "energy_wh")}
    rows = [pack_summary({name: values[row] for name, values in needed.items()}) for row in range(len(piece.time_s))]
    found = {name: np.array([row[name] for row in rows], float) for name in ("soc", "soc_sd", "energy_wh")}
    return found | {"energy_wh": found["energy_wh"] * _in_series(pack)}


def _readings(pack: Pack, values: dict[str, Floats]) -> dict[str, Floats]:
    return {
        "soh_r_max": np.fmax.reduce(cell_states.known(values)["soh_r"], axis=1),
        "current_a": _mean(values["current_a"]),
        "pack_voltage_v": values["voltage_v"].sum(axis=1) * _in_series(pack),
        "temperature_c": np.fmax.reduce(values["temperature_c"], axis=1),
    }


def _mean(values: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        mean: Floats = np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)
    return mean
