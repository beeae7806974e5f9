"""Drops old partitions, where retention is switched on."""

import logging
import time
from contextlib import suppress

from sqlalchemy import Engine

from cellfleet.app.settings import Settings
from cellfleet.ingest.estimating import runs
from cellfleet.store import checkpoints, packs, retention
from cellfleet.store.database import to_ms

PERIOD_S = 600

_log = logging.getLogger(__name__)


def run(engine: Engine, settings: Settings) -> None:
    if settings.raw_retention_days:
        before_ms = _days_ago_ms(settings.raw_retention_days)
        _save_silent_packs(engine, before_ms)
        with engine.begin() as connection:
            retention.drop_set_aside(connection, before_ms)
            if weeks := retention.drop_raw(connection, before_ms):
                _log.info("dropped %d week(s) of raw telemetry", weeks)
    if settings.estimate_retention_days:
        with engine.begin() as connection:
            if weeks := retention.drop_estimates(connection, _days_ago_ms(settings.estimate_retention_days)):
                _log.info("dropped %d week(s) of 30 s estimates", weeks)


def _days_ago_ms(days: float) -> int:
    return to_ms(time.time() - days * 86_400)


def _save_silent_packs(engine: Engine, before_ms: int) -> None:
    """What a pack's last frames taught must be in a checkpoint before those frames go."""
    with engine.connect() as connection:
        pack_ids = retention.unsaved(connection, before_ms)
    for pack_id in pack_ids:
        # The frames of a pack that is being rebuilt stay until a later run.
        with suppress(runs.RebuildingError), engine.begin() as connection:
            if pack := packs.get(connection, None, pack_id):
                checkpoints.add(connection, [runs.present(connection, packs.hold(connection, pack)).save()])
