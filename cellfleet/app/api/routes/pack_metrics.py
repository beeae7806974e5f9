"""Each pack's health for Prometheus, and so for Grafana."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import Connection

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Id, find_fleet
from cellfleet.app.services import pack_figures
from cellfleet.store import latest, overview, packs
from cellfleet.store.overview import STATUSES

_ALL = 2**30
_PACKS_AT_ONCE = 200
# By the end of the metric's name: the figure, and its meaning.
_GAUGES = {
    "status": ("status", "0 OK, 1 nothing can be said yet, 2 warning, 3 critical"),
    "open_alerts": ("open_alerts", "Alerts that are open"),
    "last_sample_timestamp_seconds": ("time_s", "The time that its figures are of"),
    "soc_ratio": ("soc", "State of charge"),
    "soc_sd_ratio": ("soc_sd", "One standard deviation of the state of charge"),
    "soh_ratio": ("soh_c", "The weakest cell's capacity over that when new"),
    "soh_sd_ratio": ("soh_c_sd", "One standard deviation of the health"),
    "soh_limit_ratio": ("soh_limit", "Under this health, its fleet calls a pack worn"),
    "full_energy_watthours": ("full_energy_wh", "Usable after a full charge"),
    "new_energy_watthours": ("new_energy_wh", "The same when new"),
    "resistance_ratio": ("soh_r_max", "The worst cell's resistance over that when new"),
    "imbalance_volts": ("voltage_imbalance_v", "The highest cell's reading less the lowest's"),
}
_SEVERITY = {"ok": 0, "no_data": 1, "warning": 2, "critical": 3}

router = APIRouter(tags=["your dashboards"])


class _Snapshot(Collector):
    def __init__(self, items: list[dict[str, Any]]) -> None:
        self._items = items

    def collect(self) -> Iterator[Metric]:
        for name, (figure, meaning) in _GAUGES.items():
            family = GaugeMetricFamily(f"cellfleet_pack_{name}", meaning, labels=["fleet", "pack", "vehicle"])
            for item in self._items:
                if (value := item.get(figure)) is not None and math.isfinite(value):
                    family.add_metric([item["fleet_id"], item["id"], item["vehicle"] or item["id"]], value)
            yield family


def _with_figures(db: Connection, rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for start in range(0, len(rows), _PACKS_AT_ONCE):
        some = {row["id"]: row for row in rows[start : start + _PACKS_AT_ONCE]}
        newest = latest.by_id(db, some)
        for pack in packs.by_id(db, some).values():
            row, figures = some[pack.id], pack_figures.of_pack(pack, newest.get(pack.id))
            time_s = figures["time"] and newest[pack.id].time_s
            yield row | figures | {"status": _SEVERITY[STATUSES[row["standing"]]], "time_s": time_s}


@router.get("/metrics/packs", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def pack_metrics(caller: Viewer, db: Db, fleet: Annotated[Id | None, Query()] = None) -> Response:
    """Prometheus gauges for each pack in service that the key reaches. A figure that is not known has no series."""
    if fleet:
        find_fleet(db, caller, fleet)
    _, rows, _ = overview.read(db, caller.scope, fleet, None, "", "", _ALL)
    return Response(generate_latest(_Snapshot(list(_with_figures(db, rows)))), media_type=CONTENT_TYPE_LATEST)
