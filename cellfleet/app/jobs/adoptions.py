"""Gives each adopted vehicle's pack the rest of the frames that waited for it."""

from sqlalchemy import Engine

from cellfleet.app.settings import Settings
from cellfleet.ingest.receiving import routing
from cellfleet.store import devices

PERIOD_S = 5


def run(engine: Engine, _: Settings) -> None:
    with engine.connect() as connection:
        adopted = devices.adopted_with_frames(connection)
    for battery in adopted:
        has_more = True
        while has_more and battery.pack_id:
            with engine.begin() as connection:
                has_more = routing.hand_over(connection, battery.id, battery.pack_id)
