"""Drops the live stream's old news, and the counts of guesses that have run out."""

from sqlalchemy import Engine

from cellfleet.app.settings import Settings
from cellfleet.store import alert_news, guesses

PERIOD_S = 3600
NEWS_DAYS = 7


def run(engine: Engine, _: Settings) -> None:
    with engine.begin() as connection:
        alert_news.drop_old(connection, NEWS_DAYS)
    with engine.begin() as connection:
        guesses.drop_old(connection)
