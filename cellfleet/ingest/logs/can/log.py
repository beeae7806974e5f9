"""A log of CAN frames, as rows for the reader."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Floats, Samples
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.can.assembly import Assembler
from cellfleet.ingest.logs.can.bits import Field
from cellfleet.ingest.logs.can.choice import Source, choose
from cellfleet.ingest.logs.can.dbc import load_dbc
from cellfleet.ingest.logs.can.decoder import CURRENT, Decoder, unit_of
from cellfleet.ingest.logs.can.files import NO_FRAME, FrameFile
from cellfleet.ingest.logs.can.pack import Columns
from cellfleet.ingest.logs.columns import listed
from cellfleet.ingest.logs.layouts import CAN
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import ColumnsRead, LogSummary
from cellfleet.ingest.logs.times import UNIX_RANGE_S
from cellfleet.ingest.logs.units import Quantity

_VALUES_PER_BLOCK = 400_000
_ROWS_JUDGED = 5000
_RESTART_S = 10.0  # several buses in one log are less out of step
_FRAMES_PREVIEWED = 200_000


class CanLog:
    layout = CAN

    def __init__(self, file: FrameFile, dbc_text: str, options: LogOptions, summary: LogSummary) -> None:
        self._file, self._options, self._summary = file, options, summary
        dbc = load_dbc(dbc_text)
        if dbc.faulty:
            summary.assume(f"the DBC's messages {listed(dbc.faulty, 4)} are faulty, and are left out (--dbc)")
        try:
            self._choice = choose(dbc.messages, options)
        except InputError:  # a whole car's DBC has many currents, and a log of one bus few of them
            ids = {frame.id for frame in islice(file.frames(LogSummary()), _FRAMES_PREVIEWED)}
            heard = [each for each in dbc.messages if each.frame_id in ids]
            if options.current or not heard:
                raise
            self._choice = choose(heard, options)
        if not options.where and (where := self._pages_of_cells()):
            summary.assume(f"other pages hold something else than a cell, and are left out (--where '{where}')")
            options = options.model_copy(update={"where": where})
        self._decoder = Decoder(self._choice, options, summary)
        self.width = self._decoder.shape.width
        self._readings = np.zeros(self.width, np.int64)  # their count in each place
        self._judged = np.empty((0, self.width))
        self._frames = 0
        summary.format, summary.layout, summary.positive = file.format or "", CAN.name, options.positive or ""

    def rows(self) -> Iterator[tuple[Floats, float]]:
        assembler, shift_s, last_s = Assembler(self._decoder), None, -np.inf
        for frame in self._file.frames(self._summary):
            self._frames += 1
            if shift_s is None:  # SavvyCAN may count from far below zero
                shift_s, self._summary.dated = max(0.0, -frame.time_s), frame.time_s > UNIX_RANGE_S[0]
            if frame.time_s < last_s - _RESTART_S and not self._summary.dated:
                raise InputError(f"its time starts again in row {frame.row:,}: split the file there")
            last_s = frame.time_s
            for reading in self._decoder.take(frame):
                assembler.add(reading._replace(time_s=reading.time_s + shift_s))
            if len(assembler) * self.width > _VALUES_PER_BLOCK:
                yield self._counted(assembler.take()), self._file.lines.done
        if len(rows := assembler.take()):
            yield self._counted(rows), 1.0
        self._settle()

    def samples(self, rows: Floats) -> Iterator[Samples]:
        yield self._columns.samples(rows, self._summary.positive == "discharge")

    def witnesses(self) -> list[Samples]:
        """The pack's voltage comes with the current, and far more often than a cell's."""
        pack = Columns(self._decoder, 0, 0, [PACK_VOLTAGE])
        return [pack.samples(self._judged, self._summary.positive == "discharge")]

    def origin_s(self) -> float | None:
        return None

    def _counted(self, rows: Floats) -> Floats:
        self._summary.rows += len(rows)
        self._readings += (~np.isnan(rows)).sum(axis=0)
        if len(self._judged) < _ROWS_JUDGED:
            self._judged = np.concatenate([self._judged, rows])
        return rows

    def _pages_of_cells(self) -> str | None:
        """Where a page runs along with the cell's number, the few pages below that run hold sums and extremes."""
        page, number = self._choice.page, self._choice.cell_number
        if not (page and number):
            return None
        fields = Field(page.message, page.signal), Field(number.message, number.signal)
        frames = islice(self._file.frames(LogSummary()), _FRAMES_PREVIEWED)
        seen = {tuple(each.raw(frame.data) for each in fields) for frame in frames if frame.id == page.message.frame_id}
        pairs = [(at, cell) for at, cell in seen if at is not None and cell is not None]
        for lead, count in Counter(at - cell for at, cell in pairs).most_common(1):
            others = [at for at, cell in pairs if at - cell != lead]
            first = min(at for at, cell in pairs if at - cell == lead)
            if others and count > 2 and max(others) < first:
                return f"{page.name}>{max(others)}"
        return None

    def _settle(self) -> None:
        """Only the whole log shows which of the DBC's cells the pack has."""
        summary, options, choice, decoder = self._summary, self._options, self._choice, self._decoder
        if not self._readings[CURRENT]:
            raise self._absent(choice.current)
        for lost in summary.skipped:
            if lost.reason == NO_FRAME and lost.count > self._frames:
                raise InputError(f"only {self._frames:,} frames could be read; {lost}")
        heard = np.flatnonzero(self._readings[decoder.cell_places.start : decoder.cell_places.stop])
        totals = [name for name, place in decoder.total_places.items() if self._readings[place]]
        first = 0 if not choice.cell_number else options.first_cell
        first = int(0 not in heard) if first is None else first
        cells = (options.cells or min(int(heard[-1]) + 1 - first, MAX_CELLS)) if len(heard) else 0
        if not cells and PACK_VOLTAGE not in totals:
            if len(totals) < 2:
                raise self._absent((choice.cells or list(choice.totals.values()))[0])
            if not options.cells:
                raise InputError("it has only the lowest and the highest cell: say how many are in series with --cells")
        if choice.cells and not cells:
            summary.assume("no single cell's voltage comes, so the pack's totals are read (--voltage)")
        self._columns = Columns(decoder, first, cells, totals)
        summary.cells, summary.probes, summary.totals_only = cells, len(choice.probes), not cells
        silent = [str(cell + 1) for cell in range(cells) if cell + first not in heard]
        if silent:
            summary.assume(
                f"{len(silent)} of {cells} cells never come: {', '.join(silent[:8])}{', ...' * (len(silent) > 8)}"
            )
        if cells and cells < len(choice.cells) and not options.cells:
            summary.assume(f"the DBC has {len(choice.cells)} cells, and none after the first {cells} comes (--cells)")
        if doubt := self._columns.miscounted(self._judged):
            summary.assume(doubt)
        if choice.guessed:
            summary.assume(f"signals are chosen by their names and units ({', '.join(choice.guessed)})")
        if choice.unread_probes:
            summary.assume(
                f"no temperature is read, though {choice.unread_probes[0].name!r} may be one (--temperature)"
            )
        summary.implausible = self._columns.implausible(self._judged, options)
        self._describe(cells)

    def _absent(self, source: Source) -> InputError:
        causes = "".join(f"; {each}" for each in self._summary.skipped)
        return InputError(
            f"none of its {self._frames:,} frames gives {source.name}, which the DBC puts in id "
            f"{source.message.frame_id:#x}: check that the DBC is for this vehicle and bus{causes}"
        )

    def _describe(self, cells: int) -> None:
        choice = self._choice
        roles: list[tuple[str, Quantity, list[Source]]] = [
            ("current", "current", [choice.current]),
            ("voltage", "voltage", choice.cells[:cells]),
            ("temperature", "temperature", choice.probes),
            *((name.removesuffix("_v"), "voltage", [choice.totals[name]]) for name in self._columns.shape.totals),
        ]
        self._summary.columns = [
            ColumnsRead(role=role, names=[each.name for each in some], unit=unit_of(some[0], quantity, self._options))
            for role, quantity, some in roles
            if some
        ]
        if choice.cell_number and cells:
            self._summary.columns.append(ColumnsRead(role="cell", names=[choice.cell_number.name], unit=""))
