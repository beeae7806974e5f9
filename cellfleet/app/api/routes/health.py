"""Whether the backend is alive, ready and keeping up."""

import socket
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from fastapi import APIRouter, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Viewer, require_all_fleets
from cellfleet.app.api.common import Db
from cellfleet.app.settings import Settings
from cellfleet.ingest.receiving import sessions
from cellfleet.store import services, set_aside
from cellfleet.store.database import is_read_only
from cellfleet.store.set_aside import Cause

_MOST_FAILING_LISTED = 100

router = APIRouter(tags=["health"])


class Status(BaseModel):
    status: str = "ok"


class Service(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    name: str
    kind: services.Kind
    seen_at: datetime
    figures: dict[str, float] = Field(description="Counts since the process started.")


class FailingPack(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    pack: str
    error: str
    failures: int


class IngestHealth(BaseModel):
    packs: int
    frames_pending: int
    oldest_pending_s: float
    set_aside: dict[Cause, int]
    packs_failing: int
    failing: list[FailingPack]
    receivers: int
    workers: int
    services: list[Service] = Field(description="Empty for a key that is limited to fleets.")
    warnings: list[str] = Field(description="Frames that the broker lost, drops or hoards. Empty for such a key too.")


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def alive() -> Status:
    return Status()


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
def ready(request: Request, db: Db) -> Status:
    """Ready means that a frame published now is kept: the broker is up, and a receiver can store it."""
    if is_read_only(db):
        raise HTTPException(503, "the database is read-only")
    if not services.alive(db, "receiver"):
        raise HTTPException(503, "no receiver is subscribed to the broker")
    settings: Settings = request.app.state.settings
    if settings.mqtt_url:
        broker = settings.broker()
        try:
            socket.create_connection((broker.host, broker.port), timeout=2).close()
        except OSError:
            raise HTTPException(503, "the broker cannot be reached") from None
    return Status()


@router.get("/v1/ingest")
def ingest_health(caller: Viewer, db: Db) -> IngestHealth:
    running = [Service.model_validate(row) for row in services.alive(db)]
    return IngestHealth(
        **services.backlog(db, caller.scope)._asdict(),
        set_aside=set_aside.counts(db, caller.scope),
        failing=[FailingPack.model_validate(row) for row in services.failing(db, caller.scope, _MOST_FAILING_LISTED)],
        receivers=sum(service.kind == "receiver" for service in running),
        workers=sum(service.kind == "worker" for service in running),
        services=running if caller.scope is None else [],
        warnings=sessions.warnings(db) if caller.scope is None else [],
    )


class _Snapshot(Collector):
    def __init__(self, health: IngestHealth, database_bytes: int) -> None:
        self._health, self._database_bytes = health, database_bytes

    def collect(self) -> Iterator[Metric]:
        health = self._health
        for name, value, meaning in (
            ("packs", health.packs, "Enrolled packs"),
            ("packs_failing", health.packs_failing, "Packs whose frames cannot be estimated"),
            ("frames_pending", health.frames_pending, "Frames stored and not yet estimated"),
            ("oldest_pending_seconds", health.oldest_pending_s, "How long the oldest of them has waited"),
            ("frames_set_aside", sum(health.set_aside.values()), "Frames that are set aside now"),
            ("receivers", health.receivers, "Subscribed receivers"),
            ("broker_warnings", len(health.warnings), "Warnings of the broker, which /v1/ingest spells out"),
            ("workers", health.workers, "Running workers"),
            ("database_bytes", self._database_bytes, "Size of the database"),
        ):
            yield GaugeMetricFamily(f"cellfleet_{name}", meaning, value)
        counts = defaultdict[str, list[tuple[str, float]]](list)
        for service in health.services:
            for name, count in service.figures.items():
                counts[f"cellfleet_{service.kind}_{name}"].append((service.name, count))
        for name, by_service in sorted(counts.items()):
            family = CounterMetricFamily(name, "Since the process started", labels=["service"])
            for service_name, count in by_service:
                family.add_metric([service_name], count)
            yield family


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(caller: Viewer, db: Db) -> Response:
    """Prometheus metrics of every process, in one place."""
    require_all_fleets(caller)
    snapshot = _Snapshot(ingest_health(caller, db), services.database_bytes(db))
    return Response(generate_latest(snapshot), media_type=CONTENT_TYPE_LATEST)
