"""`cellfleet inspect`: what the reader makes of a log."""

import json
import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import load_model
from cellfleet.app.commands._progress import progress_bar
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.ingest.logs import Log, LogOptions, LogSummary, naming, open_log

_READINGS = ("current_a", "voltage_v", "temperature_c")


@with_log_options
def command(
    log: Annotated[Path, typer.Argument(help="A table, a workbook, a tester's file or CAN frames.")],
    options: LogOptions,
    model: Annotated[str | None, typer.Option(help="Also judge the data's quality against this model.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="One cell's rating, for --model.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show what was understood of a log, what will be skipped, and why."""
    with naming(log), progress_bar(log.name) as progress, open_log(log, options, progress, to_inspect=True) as opened:
        contents = _contents(opened, model, capacity_ah)
    if as_json:
        print(json.dumps(opened.summary.model_dump() | contents, indent=2))
        return
    for label, text in _lines(opened.summary, contents):
        printable = "".join(letter if letter.isprintable() else "?" for letter in f"{label:<13} {text}")
        print(printable.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))


def _contents(log: Log, model: str | None, capacity_ah: float | None) -> dict[str, Any]:
    check = None
    if model:
        from cellfleet.estimators.monitors.quality_report import QualityCheck  # slow to import

        if not log.summary.cells:
            raise InputError("--model needs the count of cells in series: give it with --cells")
        spec = PackSpec(cells=log.summary.cells, totals_only=log.summary.totals_only, capacity_ah=capacity_ah)
        check = QualityCheck(load_model(model), spec)
    first_s, last_s = log.span_s
    ranges: dict[str, Any] = {}
    contents: dict[str, Any] = {"samples": 0, "first_s": first_s, "last_s": last_s, "readings": ranges}
    for piece in log.pieces():
        contents["samples"] += len(piece)
        _widen_ranges(ranges, piece)
        if check:
            check.take(piece)
    return contents | ({"quality": check.report().model_dump()} if check else {})


def _widen_ranges(ranges: dict[str, Any], piece: Samples) -> None:
    for name, values in ({name: getattr(piece, name) for name in _READINGS} | dict(piece.whole)).items():
        seen = ranges.setdefault(name, {"lowest": None, "highest": None, "missing": 0})
        present = values[~np.isnan(values)]
        seen["missing"] += values.size - present.size
        if present.size:
            earlier = [] if seen["lowest"] is None else [seen["lowest"], seen["highest"]]
            seen["lowest"], seen["highest"] = min([present.min(), *earlier]), max([present.max(), *earlier])


def _lines(summary: LogSummary, contents: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "format", "; sheet ".join([summary.format, *summary.sheets])
    yield "layout", f"{summary.layout}; positive current in the file is {summary.positive}"
    for columns in summary.columns:
        yield (
            columns.role,
            _abridged(columns.names, 4) + (f", read as {columns.unit}" if columns.unit else ""),
        )
    if summary.ignored_columns:
        yield "not read", _abridged(summary.ignored_columns, 16)
    cells = f"{summary.cells} cell(s)" if summary.cells else "an unknown count of cells (--cells)"
    yield "pack", f"{cells}{', known only by their totals' * summary.totals_only}, {summary.probes} probe(s)"
    yield "samples", f"{contents['samples']:,}, from {summary.rows:,} rows"
    yield "span", " to ".join(_moment(contents[end], summary.dated) for end in ("first_s", "last_s"))
    for name, seen in contents["readings"].items():
        if seen["lowest"] is not None:
            yield name, f"{seen['lowest']:g} to {seen['highest']:g}, {seen['missing']:,} missing"
    yield from (("assumed", text) for text in summary.assumptions)
    yield from (("implausible", text) for text in summary.implausible)
    yield from (("skipped", str(each)) for each in summary.skipped)
    if quality := contents.get("quality"):
        yield "coverage", f"{quality['coverage'] or 0:.0%} of the span, with {quality['gaps']:,} gap(s)"
        for name in ("current", "voltage", "temperature"):
            yield (
                "verdicts",
                f"{name}: "
                + (", ".join(f"{count:,} {kind}" for kind, count in quality[name].items() if count) or "none"),
            )
        yield from (("suspect", finding["message"]) for finding in quality["findings"])


def _abridged(names: list[str], most: int) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 2])}, ... {names[-1]} ({len(names)} columns)"


def _moment(time_s: float, dated: bool) -> str:
    if dated and time_s > 0:
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=time_s)).isoformat()
    return f"{time_s:,.3f} s"
