"""Has packs of one type teach a model. The job's lock makes that one type at a time, over all workers."""

from sqlalchemy import Engine

from cellfleet.app.services.learning import types
from cellfleet.app.settings import Settings

PERIOD_S = 2
CAN_WAIT = True


def run(engine: Engine, _: Settings) -> None:
    types.take_stock(engine)
    types.study_next(engine)
