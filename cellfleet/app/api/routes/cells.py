"""Each cell's latest state and history, and what they add up to for the pack."""

from datetime import datetime
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.cell_shapes import Beliefs, CellState
from cellfleet.app.api.common import Db, Page, PathPack, TimeRange, check_cell, example, plain_json
from cellfleet.app.services import cell_states, latest_states
from cellfleet.app.services.times import moment
from cellfleet.store import history, latest
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

MAX_POINTS = 100_000

router = APIRouter(prefix="/v1/packs/{id}", tags=["cells"])

Points = Annotated[int, Query(ge=1, le=MAX_POINTS, description="At most this many.")]


class PackSummary(BaseModel):
    """A series pack is as good as its limiting cell. All is null until each of its cells has estimates."""

    model_config = ConfigDict(
        extra="allow",
        json_schema_extra=example(
            {"time": "2026-12-20T00:00:01Z", "soc": 0.71, "soc_sd": 0.009, "soc_imbalance": 0.021}
            | {"energy_wh": 15210.0, "full_energy_wh": 21480.0, "discharge_limiting_cell": 83}
            | {"charge_limiting_cell": 12, "discharge_power_10s_w": 91200.0, "charge_power_10s_w": 40100.0}
        ),
    )

    time: datetime | None = None
    soc: float | None = None
    soc_sd: float | None = None
    soc_imbalance: float | None = Field(None, description="The highest cell's SOC less the lowest's.")
    voltage_imbalance_v: float | None = Field(None, description="The same for the last valid readings.")
    cell_min_v: float | None = Field(None, description="Only of a pack that reports totals: its lowest cell.")
    cell_max_v: float | None = None
    energy_wh: float | None = Field(None, description="Usable now, until the limiting cell is empty.")
    energy_sd_wh: float | None = None
    full_energy_wh: float | None = Field(None, description="Usable after a full charge.")
    discharge_limiting_cell: int | None = None
    charge_limiting_cell: int | None = None
    discharge_power_10s_w: float | None = None
    charge_power_10s_w: float | None = None
    soh_c_min: float | None = Field(None, description="Among the cells whose SOH_C is known.")
    soh_c_median: float | None = None
    soh_r_max: float | None = None


@router.get("/cells", response_model=Page[CellState])
def latest_cell_states(pack: PathPack, db: Db, beliefs: Beliefs = False) -> Response:
    """Every cell in order, or the mean cell, 0, of a pack that reports only totals.

    The list is empty until the first frame has been estimated.
    """
    return plain_json({"items": latest_states.latest_items(pack, latest.get(db, pack.id), beliefs), "next": None})


@router.get("/cells/{cell}", response_model=CellState | None)
def latest_cell_state(pack: PathPack, cell: int, db: Db, beliefs: Beliefs = False) -> Response:
    place, states = check_cell(pack, cell), latest_states.latest_items(pack, latest.get(db, pack.id), beliefs)
    return plain_json(states[place - 1] if states else None)


@router.get("/cells/{cell}/history", response_model=Page[CellState])
def cell_history(
    pack: PathPack,
    cell: int,
    times: TimeRange,
    db: Db,
    points: Points = 1000,
    beliefs: Beliefs = False,
) -> Response:
    """The estimates at one position of the pack, oldest first, by default over its present cell's whole life.

    The first sample of every 30 s is kept, and the newest. Thinning picks among those; it never averages.
    """
    check_cell(pack, cell)
    span = times.span(pack.id)
    if times.since is None:
        fitted_ms = [to_ms(change.time_s) for change in pack.spec.replacements if change.cell == cell]
        span = span._replace(after_ms=max(fitted_ms, default=0) - 1)
    return plain_json({"items": history_items(db, pack, cell, span, points, beliefs), "next": None})


def history_items(db: Db, pack: Pack, cell: int, span: Span, points: int, beliefs: bool) -> list[dict[str, object]]:
    newest = latest.get(db, pack.id)
    if newest and not span.after_ms < to_ms(newest.time_s) <= span.until_ms:
        newest = None
    if newest:
        span, points = span._replace(until_ms=to_ms(newest.time_s) - 1), points - 1
    place = check_cell(pack, cell)
    kept = history.thinned(db, span, pack.spec.followed.cells, points, place)
    time_s, makers = kept.time_s.tolist(), list(kept.makers)
    values = {name: column[:, 0] for name, column in kept.values.items()}
    if newest:
        time_s.append(newest.time_s)
        makers.append(newest.maker)
        for name, column in values.items():
            values[name] = np.append(column, newest.values[name][place - 1] if name in newest.values else np.nan)
    heads: dict[str, list[object]] = {
        "time": list(map(moment, time_s)),
        "cell": [cell] * len(time_s),
        **cell_states.made_by(makers),
    }
    return cell_states.items(heads, values, beliefs)


@router.get("/summary", response_model=PackSummary)
def summary(pack: PathPack, db: Db) -> Response:
    """Usable energy, the limiting cells, imbalance and power limits."""
    return plain_json(latest_states.summary(pack, latest.get(db, pack.id)) or PackSummary())
