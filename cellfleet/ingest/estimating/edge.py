"""The edge of a pack's retained frames: what is written down as it moves on, and what is known of the time before."""

from collections.abc import Mapping

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.monitors import usage
from cellfleet.ingest.estimating import runs, stored
from cellfleet.store import checkpoints, history, latest, pack_records, queue, retention, rewinds
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.latest import Latest
from cellfleet.store.pack_records import PackRecord
from cellfleet.store.packs import Pack

_ROUNDING = 1e-3  # of a stored capacity over a stored SOH_C


def move(connection: Connection, pack: Pack, edge_ms: int) -> None:
    """Bring a held pack's record up to a time, unless some of what came before has yet to be estimated."""
    status = queue.statuses(connection, [pack.id])[pack.id]
    last_ms = min(status.reached_ms, edge_ms - 1)
    if status.position_ms < last_ms or (status.frames_pending and status.outdated_from_ms < edge_ms):
        return
    run = runs.resume(connection, pack, last_ms + 1)
    if run.stale_checkpoints:
        rewinds.start_afresh(connection, pack.id)
        return
    for span, stretch in stored.stretches(connection, pack, Span(pack.id, run.position_ms, last_ms)):
        run.feed(span, stretch)
    on_board_s = float(run.state["on_board"]["last_s"][0])
    record = PackRecord(edge_ms, pack.spec.current_sign, on_board_s, usage.to_record(run.state["usage"]))
    pack_records.put(connection, pack.id, record)
    first = run.save()
    checkpoints.add(connection, [first])
    retention.rebase(connection, first, edge_ms)


def last_figures(connection: Connection, pack: Pack) -> Latest | None:
    """The newest estimates from before the edge. They cannot be made again, so they are restated for today's rating."""
    edge_ms, newest = pack_records.edge_ms(connection, pack.id), latest.get(connection, pack.id)
    if newest is None or to_ms(newest.time_s) >= edge_ms:
        hour = history.last_hour(connection, pack.id, pack.spec.followed.cells, edge_ms)
        if not len(hour.time_s):
            return None
        newest = Latest(float(hour.time_s[0]), hour.makers[0], {name: rows[0] for name, rows in hour.values.items()})
    if newest.maker.on_board:
        return newest
    rating_ah = runs.model_of(connection, pack).rating_ah(pack.spec)
    return Latest(newest.time_s, newest.maker, {**newest.values, **_restated(newest.values, rating_ah)})


def _restated(values: Mapping[str, Floats], rating_ah: float | None) -> dict[str, Floats]:
    evidence = values["soh_c_evidence"]
    measured = np.isin(evidence, (Evidence.SUFFICIENT, Evidence.NO_RATING))
    if rating_ah is None:
        return {"soh_c_evidence": np.where(measured, Evidence.NO_RATING, evidence)}
    scale = values["capacity_ah"] / rating_ah / values["soh_c"]
    scale = np.where(measured & (np.abs(scale - 1) > _ROUNDING), scale, 1.0)
    restated = {name: values[name] * scale for name in ("soh_c", "soh_c_sd")}
    restated |= {name: values[name] / scale for name in values.keys() & {"new_energy_wh"}}
    return restated | {"soh_c_evidence": np.where(measured, Evidence.SUFFICIENT, evidence)}
