"""Whether a frame fits its pack: one that reports every cell, or one that reports only totals."""

from dataclasses import replace

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.gauges import GAUGES
from cellfleet.estimators.core.samples import HIGHEST_LITHIUM_V, PACK_VOLTAGE, Capture, Samples
from cellfleet.ingest.formats.frames import Frame
from cellfleet.store import packs
from cellfleet.store.packs import Pack

_LOWEST_LITHIUM_V = 1.5  # an empty titanate cell


def as_meant(pack: Pack, samples: Samples) -> Samples:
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
