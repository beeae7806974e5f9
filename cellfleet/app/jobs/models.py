"""Keeps each pack on the right model: its first chemistry, its type's version, and its tests."""

from sqlalchemy import Engine

from cellfleet.app.services import bench
from cellfleet.app.services.learning import changes, chemistry
from cellfleet.app.settings import Settings
from cellfleet.store import bench_tests, pack_types, packs

PERIOD_S = 1
CAN_WAIT = True

_BUDGET_S = 1.0
_PACKS_A_RUN = 50


def run(engine: Engine, _: Settings) -> None:
    chemistry.look_at_due(engine, urgent=True, budget_s=_BUDGET_S)
    with engine.connect() as connection:
        stragglers = packs.by_id(connection, pack_types.stragglers(connection, _PACKS_A_RUN))
        retested = packs.by_id(connection, bench_tests.misplaced(connection, _PACKS_A_RUN))
    for pack in stragglers.values():
        with engine.begin() as connection:
            held = packs.hold(connection, pack)
            changes.apply(connection, held, held)
    for pack in retested.values():
        with engine.begin() as connection:
            bench.apply(connection, packs.hold(connection, pack))
