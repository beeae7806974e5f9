"""Reading stored frames back as samples, captures and on-board estimates, in time order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.samples import (
    HIGHEST_BATTERY_V,
    HIGHEST_LITHIUM_V,
    Capture,
    Flags,
    Floats,
    Samples,
    disagreeing_s,
    merge,
)
from cellfleet.ingest.formats.frames import KINDS, decode_frame
from cellfleet.ingest.receiving.fitting import as_meant
from cellfleet.store import arrays, frames
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Extent, Span
from cellfleet.store.packs import Pack
from cellfleet.store.partitions import WEEK_MS

# One bite of a pack's frames takes about a tenth of a second to estimate.
BITE_BLOCKS = 256
BITE_READINGS = 600_000


@dataclass(frozen=True, slots=True)
class Stretch:
    """All that a pack sent in one span of its clock."""

    samples: Samples
    captures: list[Capture]
    on_board: list[Estimates]
    conflicts_s: list[float]  # the times for which frames gave different readings


def bite(extents: Sequence[Extent], most_readings: int = BITE_READINGS) -> list[Extent]:
    """The first blocks that are worth reading at once: a bounded amount, from one week."""
    taken, readings = list[Extent](), 0
    for extent in extents:
        if readings >= most_readings or extent.last_ms // WEEK_MS != extents[0].last_ms // WEEK_MS:
            break
        taken.append(extent)
        readings += extent.readings
    return taken


def is_one_bite(extents: Sequence[Extent], most_blocks: int) -> bool:
    """Of the first `most_blocks` blocks of a span: whether that is all of it, and no long work."""
    return len(extents) < most_blocks and sum(extent.readings for extent in extents) <= BITE_READINGS


def highest_cell_v(pack: Pack) -> float:
    return HIGHEST_BATTERY_V if pack.chemistry == "lead-acid" else HIGHEST_LITHIUM_V


def no_samples(pack: Pack) -> Samples:
    return Samples.empty(0 if pack.spec.totals_only else pack.spec.cells)


def decode(span: Span, payloads: Sequence[bytes], pack: Pack, summing: arrays.SumUp = arrays.sum_up) -> Stretch:
    parts, captures, on_board = [], dict[tuple[float, int], Capture](), []
    for payload in payloads:
        frame = decode_frame(payload, None, summing)
        if isinstance(frame, Samples):
            is_whole = _holds(span, frame.time_s[0]) and _holds(span, frame.time_s[-1])
            # A battery may have turned out to be a block of cells, or not.
            part = as_meant(pack, frame if is_whole else frame[_inside(span, frame.time_s)])
            parts.append(part.as_totals() if pack.spec.totals_only else part)
        elif isinstance(frame, Estimates):
            on_board.append(frame.rows(_inside(span, frame.time_s)))
            on_board[-1].events.extend(event for event in frame.events if _holds(span, event.time_s))
        elif _holds(span, frame.time_s):
            captures[frame.time_s, frame.cell] = frame
    if len(parts) == len(payloads) == 1:  # as for most live frames. A stored one is in order
        return Stretch(parts[0], [], [], [])
    samples = merge(parts, highest_cell_v(pack)) if parts else no_samples(pack)
    overlapping = parts if len(samples) < sum(map(len, parts)) else []
    conflicts_s = [time_s for part in overlapping for time_s in disagreeing_s(part, _around(samples, part)).tolist()]
    return Stretch(samples, [captures[key] for key in sorted(captures)], on_board, conflicts_s)


def _inside(span: Span, time_s: Floats) -> Flags:
    return (time_s > span.after_ms / 1000) & (time_s <= span.until_ms / 1000)


def _holds(span: Span, time_s: float) -> bool:
    return span.after_ms < to_ms(time_s) <= span.until_ms


def _around(samples: Samples, part: Samples) -> Samples:
    return samples[samples.time_s.searchsorted(part.time_s)]


def stretches(
    connection: Connection, pack: Pack, span: Span, most_readings: int = BITE_READINGS
) -> Iterator[tuple[Span, Stretch]]:
    """Walk a span in bounded bites."""
    while span.after_ms < span.until_ms:
        taken = bite(frames.extents(connection, [span], BITE_BLOCKS)[pack.id], most_readings)
        if not taken:
            return
        part = span._replace(until_ms=min(span.until_ms, taken[-1].last_ms))
        yield part, decode(part, frames.payloads(connection, [part])[pack.id], pack)
        span = span._replace(after_ms=part.until_ms)


def samples(connection: Connection, pack: Pack, span: Span, most_readings: int = BITE_READINGS) -> Iterator[Samples]:
    """A pack's raw samples, as sent, in pieces of bounded size and strictly rising time."""
    for _, stretch in stretches(connection, pack, span, most_readings):
        if len(stretch.samples):
            yield stretch.samples


def captures(connection: Connection, span: Span, limit: int, newest_first: bool = False) -> list[Capture]:
    payloads = frames.of_kind(connection, span, KINDS[Capture], limit, newest_first)
    return [frame for frame in map(decode_frame, payloads) if isinstance(frame, Capture)]
