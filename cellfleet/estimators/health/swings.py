"""The summary of one charge, drive or rest. It holds only what was measured, so it suits any later model."""

import base64
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from cellfleet.estimators.core.compression import zstd
from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats

SWING_EVENT = "swing"
FORMAT_VERSION = 1

# The first four run on from the swing's start. Each is a mean over the samples of one slice of it.
# After unseen time the hysteresis may be on either branch, -1 or 1, so both cases are followed until they meet.
COLUMNS = (
    *("counted_s", "net_ah", "travel_ah", "miscount_ah2"),
    *("current_a", "square_a2", "current_20s_a", "current_120s_a", "current_800s_a"),
    *("lowest_branch", "highest_branch", "temperature_c", "voltage_v"),
)
COUNTED_S, NET_AH, TRAVEL_AH, MISCOUNT_AH2, CURRENT_A, SQUARE_A2 = range(6)
CURRENT_20S_A, CURRENT_120S_A, CURRENT_800S_A, LOWEST_BRANCH, HIGHEST_BRANCH, TEMPERATURE_C, VOLTAGE_V = range(
    6, len(COLUMNS)
)
RUNNING = CURRENT_A

_SIGNED = [NET_AH, CURRENT_A, *range(CURRENT_20S_A, TEMPERATURE_C)]
_CELL_STEP_V = 5e-5
_NO_READING = np.iinfo(np.int16).min


class Link(IntEnum):
    """What is known of the charge that moved between the last swing and this one."""

    UNKNOWN = 0
    PARKED = 1  # samples stopped and resumed with next to no current: probably none
    COUNTED = 2


@dataclass(frozen=True, slots=True)
class Swing:
    end_s: float
    link: Link
    points: Floats  # (slices, COLUMNS), for the median cell
    totals: Floats  # the running columns at the end
    range_ah: tuple[float, float]  # the lowest and the highest net charge
    cell_v: Floats  # (slices, cells): each cell's voltage above that. NaN if it was not read
    cell_ah: Floats  # (slices, cells): its charge above the mean, where each cell has its own current

    @property
    def span_ah(self) -> float:
        return self.range_ah[1] - self.range_ah[0]

    def has_eased(self) -> bool:
        """Whether the last slice's current was well below that of the minutes before it."""
        last = self.points[-1]
        return bool(last[SQUARE_A2] < (last[CURRENT_800S_A] / 2) ** 2)

    def first(self, count: int) -> "Swing":
        points, cell_v, cell_ah = self.points[:count], self.cell_v[:count], self.cell_ah[:count]
        return replace(self, points=points, totals=points[-1, :RUNNING], cell_v=cell_v, cell_ah=cell_ah)

    def follows(self, earlier: "Swing") -> bool:
        """Whether it begins where that one ended, with all charge between them counted."""
        began_s = self.end_s - self.totals[COUNTED_S]
        return self.link == Link.COUNTED and abs(began_s - earlier.end_s) < 1

    def followed_by(self, later: "Swing") -> "Swing":
        """One swing of this and the next."""
        points = later.points + np.pad(self.totals, (0, len(COLUMNS) - RUNNING))
        lowest_ah, highest_ah = np.add(later.range_ah, self.totals[NET_AH]).tolist()
        return replace(
            self,
            range_ah=(min(self.range_ah[0], lowest_ah), max(self.range_ah[1], highest_ah)),
            end_s=later.end_s,
            points=np.vstack([self.points, points]),
            totals=self.totals + later.totals,
            cell_v=np.vstack([self.cell_v, later.cell_v]),
            cell_ah=np.vstack([self.cell_ah, later.cell_ah + self.cell_ah[-1]]),
        )

    def to_event(self, time_s: float, current_sign: int) -> Event:
        """`time_s` is that of the sample which showed the swing to be over."""
        steps = np.clip(np.rint(self.cell_v / _CELL_STEP_V), _NO_READING + 1, -(_NO_READING + 1))
        data = {
            "format_version": FORMAT_VERSION,
            "end_s": self.end_s,
            "current_sign": current_sign,
            "link": int(self.link),
            "span_ah": self.span_ah,
            "range_ah": list(self.range_ah),
            "totals": self.totals.tolist(),
            "points": _pack(self.points, "<f4"),
            "cell_v": _pack(np.where(np.isnan(steps), _NO_READING, steps), "<i2"),
            "cell_ah": _pack(self.cell_ah, "<f4"),
        }
        return Event(SWING_EVENT, time_s, data)

    @classmethod
    def from_event(cls, event: Event, current_sign: int) -> Self:
        """As it would have been recorded with the sign that the pack has now."""
        data = event.data
        if data.get("format_version") != FORMAT_VERSION:
            raise InputError(f"a swing's summary is of version {data.get('format_version')}, not {FORMAT_VERSION}")
        points = _unpack(data["points"], "<f4").reshape(len(COLUMNS), -1).T
        steps, cell_ah = (
            _unpack(data[name], kind).reshape(-1, len(points)).T
            for name, kind in (("cell_v", "<i2"), ("cell_ah", "<f4"))
        )
        cell_v = np.where(steps == _NO_READING, np.nan, steps * _CELL_STEP_V)
        totals, (lowest_ah, highest_ah) = np.array(data["totals"], float), data["range_ah"]
        if data["current_sign"] != current_sign:
            points[:, [LOWEST_BRANCH, HIGHEST_BRANCH]] = points[:, [HIGHEST_BRANCH, LOWEST_BRANCH]]
            points[:, _SIGNED] *= -1
            totals[NET_AH], cell_ah = -totals[NET_AH], -cell_ah
            lowest_ah, highest_ah = -highest_ah, -lowest_ah
        return cls(data["end_s"], Link(data["link"]), points, totals, (lowest_ah, highest_ah), cell_v, cell_ah)


def _pack(table: Floats, kind: str) -> str:
    return base64.b64encode(zstd.compress(table.T.astype(kind).tobytes())).decode()


def _unpack(text: Any, kind: str) -> Floats:
    return np.frombuffer(zstd.decompress(base64.b64decode(text)), kind).astype(float)
