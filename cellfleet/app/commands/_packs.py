"""A log as one pack, for the commands that run the estimators themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from cellfleet.app.commands._progress import progress_bar
from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Samples
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.estimators.identify import Identified, cells_behind, identify
from cellfleet.ingest.logs import LogOptions, cells_in_series, stream_log


@contextmanager
def open_pack(
    log: Path, options: LogOptions, settings: PackSettings, model: CellModel | None
) -> Iterator[tuple[PackSpec, Iterator[Samples]]]:
    """One voltage that is several of the model's cells, as that of a 12 V LFP block, is taken as their total."""
    with progress_bar(log.name) as progress:
        rest = stream_log(log, options, progress)
        first = next(rest)
        pieces, block = chain([first], rest), cells_behind(model, first) if model else 1
        cells = block if block > 1 else cells_in_series(first, options)
        spec = PackSpec(cells=cells, totals_only=block > 1 or not first.cells, **settings.model_dump())
        yield spec, map(_as_total, pieces) if block > 1 else pieces


def _as_total(piece: Samples) -> Samples:
    whole = {**piece.whole, PACK_VOLTAGE: piece.voltage_v[:, 0]}
    return Samples(piece.time_s, piece.current_a, piece.voltage_v[:, :0], piece.temperature_c, whole=whole)


def identify_log(log: Path, options: LogOptions, settings: PackSettings) -> Identified:
    with open_pack(log, options, settings, None) as (spec, pieces):
        return identify(pieces, spec)
