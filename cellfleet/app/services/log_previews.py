"""All that a log tells of its pack, to be looked over before the pack is made."""

from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field

from cellfleet.app.services.learning import votes
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, VOLTAGE_CODES, Floats, Samples, is_possible
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.identify import identify
from cellfleet.estimators.lithium import LithiumModel
from cellfleet.ingest.logs import LogSummary, open_log
from cellfleet.ingest.receiving.uploads import SentOptions

_POINTS = 500  # and at most twice as many
_READINGS_WEIGHED = 600_000
# A cell's nominal voltage is its mean under the load of a rating test, and so a little below its mean at rest.
_RATING_DROP_V = 0.05
_LEAD_BLOCK_V, _LEAD_BLOCK_READS_V = 12, 13


class Outline(BaseModel):
    """Each point stands for a run of samples. Voltages are the cells', or else the whole pack's."""

    time_s: list[float]
    lowest_a: list[float | None]
    lowest_v: list[float | None]
    highest_a: list[float | None]
    highest_v: list[float | None]


class FoundBattery(BaseModel):
    chemistry: Chemistry
    sure: float
    cells: int = Field(description="In series. More than the log has, for a lithium block that gives only its total.")
    nominal_voltage_v: float = Field(description="The whole pack's. Its rating in Wh over this is its rating in Ah.")


class Preview(BaseModel):
    log: LogSummary
    needs_start: bool = Field(description="It has no dates. Only one such log of a pack can do without `start`.")
    first_s: float
    last_s: float
    battery: FoundBattery | None = Field(description="Null if the count of cells or the voltages do not show it.")
    outline: Outline


def preview(path: Path, options: SentOptions) -> Preview:
    with open_log(path, options, to_inspect=True) as log:
        needs_start, summary = log.place_on_clock(options.name), log.summary
        weighed, rows_left = list[Samples](), _READINGS_WEIGHED // (1 if summary.totals_only else summary.cells)
        points, step = np.empty((0, len(Outline.model_fields))), 1
        for piece in log.pieces():
            if rows_left > 0:
                weighed.append(piece[:rows_left])
                rows_left -= len(piece)
            points = np.vstack([points, _thinned(_extremes(piece), step)])
            while len(points) > 2 * _POINTS:
                points, step = _thinned(points, 2), 2 * step
    columns = np.where(np.isnan(points), None, points).T.tolist()  # type: ignore[call-overload]
    return Preview(
        log=summary,
        needs_start=needs_start,
        first_s=log.span_s[0],
        last_s=log.span_s[1],
        battery=_battery(weighed, summary) if summary.cells and not summary.implausible else None,
        outline=Outline(**dict(zip(Outline.model_fields, columns, strict=True))),
    )


def _voltages_v(samples: Samples) -> Floats:
    read_v = samples.voltage_v if samples.cells else samples.whole[PACK_VOLTAGE][:, None]
    return np.where(is_possible(read_v, VOLTAGE_CODES, np.inf), read_v, np.nan)


def _extremes(samples: Samples) -> Floats:
    readings = samples.current_a, _voltages_v(samples)
    return np.column_stack([samples.time_s, *(end.reduce(each, 1) for end in (np.fmin, np.fmax) for each in readings)])


def _thinned(points: Floats, step: int) -> Floats:
    starts = np.arange(0, len(points), step)
    return np.hstack([np.fmin.reduceat(points[:, :3], starts), np.fmax.reduceat(points[:, 3:], starts)])


def _battery(pieces: list[Samples], summary: LogSummary) -> FoundBattery | None:
    try:
        found = identify(pieces, PackSpec(cells=summary.cells, totals_only=summary.totals_only))
    except InputError:
        return None
    cells, model = summary.cells * found.in_series, builtin_model(found.chemistry)
    if isinstance(model, LithiumModel):
        cell_v = np.interp(np.linspace(0.01, 0.99, 50), model.ocv.soc, model.ocv.voltage_v).mean() - _RATING_DROP_V
    else:
        read_v = np.nanmedian(np.vstack([_voltages_v(each) for each in pieces])) / (cells if summary.totals_only else 1)
        cell_v = _LEAD_BLOCK_V * max(round(read_v / _LEAD_BLOCK_READS_V), 1)
    sure = votes.as_shown(found.probabilities[found.chemistry])
    return FoundBattery(chemistry=found.chemistry, sure=sure, cells=cells, nominal_voltage_v=round(cells * cell_v, 2))
