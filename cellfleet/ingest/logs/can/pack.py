"""From the decoder's rows to a pack's samples, and whether those are plausible."""

import numpy as np

from cellfleet.estimators.core.samples import PACK_VOLTAGE, Floats, Samples
from cellfleet.ingest.logs.can.decoder import CURRENT, Decoder
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.ingest.logs.rows import Shape
from cellfleet.ingest.logs.totals import CELL_RANGE_V

# Cars draw more for seconds, but not as a rule. A DBC for other firmware is typically off by 1,000 A.
_MOST_USUAL_A = 700.0
_SUM_TOLERANCE = 0.05


class Columns:
    """The decoder's places that a pack really has: its cells, or if it has none, these totals."""

    def __init__(self, decoder: Decoder, first_cell: int, cells: int, totals: list[str]) -> None:
        self.shape = Shape(1, cells, len(decoder.probe_places), () if cells else tuple(totals))
        self.cell_places = list(decoder.cell_places[first_cell : first_cell + cells])
        absent = [-1] * (cells - len(self.cell_places))
        of_totals = [decoder.total_places[name] for name in self.shape.totals]
        self._places = np.array([0, CURRENT, *self.cell_places, *absent, *decoder.probe_places, *of_totals])
        self._pack_voltage = decoder.total_places[PACK_VOLTAGE]

    def samples(self, rows: Floats, discharge_positive: bool) -> Samples:
        rows = np.where(self._places < 0, np.nan, rows[:, self._places])
        if discharge_positive:
            rows[:, CURRENT] = 0.0 - rows[:, CURRENT]
        return self.shape.samples(rows)

    def implausible(self, rows: Floats, options: SignalOptions) -> list[str]:
        """What suggests that the DBC is not this vehicle's. A wrong one decodes without any error."""
        found = []
        current_a, cell_v = _median(rows[:, CURRENT]), _median(rows[:, self.cell_places])
        if abs(current_a) > _MOST_USUAL_A and options.current_offset_a is None:
            found.append(
                f"the current is usually {current_a:,.0f} A, so the DBC's offset may be another firmware's: "
                f"add --current-offset-a {-round(current_a, -3 if abs(current_a) < 1300 else -2):.0f}, "
                "or 0 if the current is real"
            )
        if not np.isnan(cell_v) and not CELL_RANGE_V[0] < cell_v < CELL_RANGE_V[1]:
            found.append(f"the cells are usually at {cell_v:.4g} V: check --voltage and --voltage-unit")
        return found

    def miscounted(self, rows: Floats) -> str | None:
        in_series = _median(rows[:, self._pack_voltage]) / _median(rows[:, self.cell_places])
        if abs(in_series - self.shape.cells) > _SUM_TOLERANCE * self.shape.cells:
            return (
                f"the pack's voltage is that of about {in_series:.0f} cells, and {self.shape.cells} are read (--cells)"
            )
        return None


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
