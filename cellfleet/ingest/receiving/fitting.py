"""Whether a frame fits its pack: one that reports every cell, or one that reports only totals."""

from dataclasses import replace
from typing import Literal

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.gauges import GAUGES
from cellfleet.estimators.core.samples import HIGHEST_LITHIUM_V, PACK_VOLTAGE, Capture, Samples
from cellfleet.ingest.formats.frames import Frame
from cellfleet.store import events, history, latest, pack_records, packs, rewinds
from cellfleet.store.database import BEGINNING_MS, END_MS
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

_LOWEST_LITHIUM_V = 1.5  # an empty titanate cell


def as_meant(pack: Pack, samples: Samples) -> Samples:
    """Of stored samples. Some may be from before the pack's device sent its first cell."""
    samples = placed(pack, samples)
    return samples if samples.cells or pack.spec.totals_only else widened(samples, pack.spec.cells)


def widened(samples: Samples, cells: int) -> Samples:
    """With no readings for the cells that are not there."""
    if samples.cells >= cells:
        return samples
    missing = np.full((len(samples), cells - samples.cells), np.nan)
    return replace(samples, voltage_v=np.hstack([samples.voltage_v, missing]))


def cells_read(samples: Samples) -> int:
    """The number of the last cell with a reading. A BMS with more inputs than cells gives 0 V for the rest."""
    return int(np.flatnonzero((samples.voltage_v > 0).any(axis=0)).max(initial=-1)) + 1


def has_total(samples: Samples) -> bool:
    return bool(np.any(samples.whole.get(PACK_VOLTAGE, np.nan) > 0))


def fit_device(connection: Connection, pack: Pack, samples: Samples) -> tuple[Pack, Samples]:
    """A device does not know its pack's cells, and may send the first of them long after its totals."""
    read = cells_read(samples)
    if read > pack.spec.cells:
        return pack, replace(samples, voltage_v=samples.voltage_v[:, :read])
    if pack.spec.cells > 1 and pack.block == 1:
        if read and pack.device_sends != "cells" and (pack.device_sends or not pack.spec.totals_only):
            pack = _settle(connection, pack, "cells")
        elif not (read or pack.device_sends or pack.spec.totals_only) and has_total(samples):
            pack = _settle(connection, pack, "totals")
    # Without cells, the total stands for the one that a 12 V battery is.
    width = pack.spec.cells if read or not (pack.spec.totals_only or pack.spec.cells == 1) else 0
    if samples.cells > width:
        whole = samples.whole if width else {PACK_VOLTAGE: np.full(len(samples), np.nan), **samples.whole}
        return pack, replace(samples, voltage_v=samples.voltage_v[:, :width], whole=whole)
    return pack, widened(samples, width)


def _settle(connection: Connection, pack: Pack, sends: Literal["cells", "totals"]) -> Pack:
    if pack.spec.totals_only != (sends == "totals"):
        pack = packs.hold(connection, pack)
        if sends == "totals" and (pack.spec.replacements or latest.get(connection, pack.id)):
            sends = "cells"  # its logs or frames have had them
        elif not pack_records.edge_ms(connection, pack.id):  # records of the mean cell cannot be shared out
            pack = replace(pack, spec=pack.spec.model_copy(update={"totals_only": sends == "totals"}))
            packs.update(connection, pack)
            # These are of another count of cells, so they cannot stand until they are made again.
            history.delete(connection, always := Span(pack.id, BEGINNING_MS - 1, END_MS))
            events.delete(connection, always)
            latest.delete(connection, pack.id)
            rewinds.start_afresh(connection, pack.id)
    pack = replace(pack, device_sends=sends)
    packs.note_device_sends(connection, pack)
    return pack


def placed(pack: Pack, samples: Samples) -> Samples:
    """The same readings, with the voltages where this pack keeps them. The very object if they are there."""
    cells = pack.spec.cells
    if samples.cells == 1 and cells > 1:
        voltage_v = samples.voltage_v[:, 0]
        if np.isnan(voltage_v).all() and not pack.spec.totals_only:  # the current came in a frame of its own
            return replace(samples, voltage_v=np.full((len(samples), cells), np.nan))
        is_total = (voltage_v > max(HIGHEST_LITHIUM_V, cells * _LOWEST_LITHIUM_V)) & (
            voltage_v < cells * HIGHEST_LITHIUM_V
        )
        if pack.spec.totals_only or (pack.chemistry != "lead-acid" and is_total.mean() > 0.5):
            whole = {PACK_VOLTAGE: voltage_v, **samples.whole}
            return replace(samples, voltage_v=samples.voltage_v[:, :0], whole=whole)
    if not samples.cells and cells == 1 and not pack.spec.totals_only:
        return replace(
            samples.mean_cell(1), whole={name: samples.whole[name] for name in samples.whole.keys() & GAUGES}
        )
    return samples


def adopt_totals(connection: Connection, pack: Pack) -> Pack:
    """A pack whose first stored frame has only totals is such a pack from then on."""
    if not packs.has_telemetry(connection, pack.id):
        pack = packs.hold(connection, pack)
        if not (packs.has_telemetry(connection, pack.id) or pack.spec.replacements):
            pack = replace(pack, spec=pack.spec.model_copy(update={"totals_only": True}))
            packs.update(connection, pack)
    return pack


def mismatch(pack: Pack, frame: Frame) -> str | None:
    cells, followed = pack.spec.cells, pack.spec.followed.cells
    if isinstance(frame, Capture):
        return f"the capture is of cell {frame.cell}, but the pack has {followed}" if frame.cell > followed else None
    if isinstance(frame, Estimates):
        sent = frame.values["soc"].shape[1]
        has = "only its mean cell is followed" if pack.spec.totals_only else f"the pack has {cells}"
        return None if sent == followed else f"the frame has {sent} cells, but {has}"
    if frame.cells:
        return None if frame.cells == cells else f"the frame has {frame.cells} cells, but the pack has {cells}"
    if pack.spec.totals_only:
        return None
    return f"the frame has only the pack's totals, but the pack has been reporting each of its {cells} cells"
