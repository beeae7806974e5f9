"""Drops old partitions, where retention is switched on."""

import logging
import time

from sqlalchemy import Engine

from cellfleet.app.settings import Settings
from cellfleet.ingest.estimating import edge
from cellfleet.store import packs, partitions, retention
from cellfleet.store.database import is_outage, to_ms

PERIOD_S = 600

_log = logging.getLogger(__name__)


def run(engine: Engine, settings: Settings) -> None:
    if settings.raw_retention_days:
        before_ms = _days_ago_ms(settings.raw_retention_days)
        with engine.begin() as connection:
            retention.drop_set_aside(connection, before_ms)
        _drop_raw(engine, before_ms)
    if settings.estimate_retention_days:
        with engine.begin() as connection:
            if weeks := retention.drop_estimates(connection, _days_ago_ms(settings.estimate_retention_days)):
                _log.info("dropped %d week(s) of 30 s estimates", weeks)


def _days_ago_ms(days: float) -> int:
    return to_ms(time.time() - days * 86_400)


def _drop_raw(engine: Engine, before_ms: int) -> None:
    """What a pack's frames taught must be in its record before they go. A pack that is not ready keeps its own."""
    with engine.begin() as connection:
        edge_ms = retention.refuse_before(connection, before_ms)
    with engine.connect() as connection:
        weeks = partitions.weeks_before(connection, "frames", edge_ms)
        pack_ids = retention.unrecorded(connection, edge_ms) if weeks else []
    for pack_id in pack_ids:
        try:
            with engine.begin() as connection:
                if pack := packs.get(connection, None, pack_id):
                    edge.move(connection, packs.hold(connection, pack), edge_ms)
        except Exception as error:
            if is_outage(error):
                raise
            _log.exception("a pack keeps its old frames, since its record could not be made", extra={"pack": pack_id})
    for week in weeks:
        with engine.begin() as connection:
            if retention.drop_raw(connection, week):
                _log.info("dropped a week of raw telemetry")
