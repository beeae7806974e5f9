"""Looks again, as their data grows, at the chemistry of packs that have one."""

from sqlalchemy import Engine

from cellfleet.app.services.learning import apart, chemistry
from cellfleet.app.settings import Settings

PERIOD_S = 1
CAN_WAIT = True

_BUDGET_S = 0.5


def run(engine: Engine, _: Settings) -> None:
    chemistry.look_at_due(engine, urgent=False, budget_s=_BUDGET_S)
    apart.end_if_idle()
