"""All that a certificate says, gathered from the database."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services import cell_states, pack_history
from cellfleet.app.services.ageing import report
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health.figures import HealthReport
from cellfleet.estimators.monitors import usage
from cellfleet.ingest.estimating import runs
from cellfleet.store import alerts, latest, pack_service, queue
from cellfleet.store.alerts import Alert
from cellfleet.store.database import END_MS
from cellfleet.store.frames import Span
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack

_HISTORY_POINTS = 150
_MOST_ALERTS = 1000


@dataclass(frozen=True, slots=True)
class Facts:
    pack: Pack
    service: dict[str, Any]  # the owner's word
    ageing: report.Item
    newest: Latest | None
    soh_c: Floats  # of each cell
    history: Floats  # rows of time, SOH_C and its sd, where those were known
    usage: dict[str, Floats]  # empty if the backend has not seen the samples
    health: HealthReport | None
    open_alerts: list[Alert]  # worst first
    ended_critical: list[Alert]
    is_provisional: bool  # its history is being estimated, so `usage`, `health` and `history` are left empty


def gather(connection: Connection, pack: Pack) -> Facts:
    newest = latest.get(connection, pack.id)
    # Half-way through, a run has seen only some of the harm, and the history is part old and part new.
    is_provisional = queue.statuses(connection, [pack.id])[pack.id].recomputed is not None
    used, health = ({}, None) if is_provisional else _lived(connection, pack)
    soh_c = cell_states.known(newest.values)["soh_c"] if newest else np.empty(0)
    soh_c[[change.cell - 1 for change in pack.spec.replacements if newest and change.time_s > newest.time_s]] = np.nan
    parts = [np.empty((3, 0))]
    for piece in pack_history.pieces(connection, pack, Span(pack.id, -1, END_MS), _HISTORY_POINTS, newest):
        figures = pack_history.health(piece.values)
        parts.append(np.array([piece.time_s, figures["soh_c"], figures["soh_c_sd"]]))
    history = np.concatenate(parts, axis=1)

    def listed(**wanted: Any) -> list[Alert]:
        return alerts.page(connection, None, alerts.Filter(-1, END_MS, pack.id, **wanted), (END_MS, 0), _MOST_ALERTS)

    return Facts(
        pack=pack,
        service=pack_service.by_id(connection, [pack.id])[pack.id],
        ageing=report.of_pack(connection, pack),
        newest=newest,
        soh_c=soh_c,
        history=history[:, np.isfinite(history).all(axis=0) & (not is_provisional)],
        usage=used,
        health=health,
        open_alerts=sorted(listed(open=True), key=lambda alert: -alerts.level(alert.severity)),
        ended_critical=listed(open=False, severities=["critical"]),
        is_provisional=is_provisional,
    )


def _lived(connection: Connection, pack: Pack) -> tuple[dict[str, Floats], HealthReport | None]:
    run = runs.present(connection, pack)
    if not usage.has_read_a_voltage(run.state["usage"]):
        return {}, None
    return usage.usage(run.state["usage"]), None if pack.is_provisional else run.tracker.health(run.state)
