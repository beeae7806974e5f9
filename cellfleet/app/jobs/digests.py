"""Puts each weekly digest into the outbox when its hour has come. After an outage it comes late, and once."""

from datetime import UTC, datetime

from sqlalchemy import Engine

from cellfleet.app.services.webhooks import digests
from cellfleet.app.settings import Settings
from cellfleet.store import deliveries, webhooks

PERIOD_S = 60


def run(engine: Engine, _: Settings) -> None:
    with engine.connect() as connection:
        due = webhooks.digests_due(connection)
    for webhook in due:
        after = max(datetime.now(UTC), webhook.digest_due_at)
        due_at = digests.next_due(webhook.digest_day, webhook.digest_hour, webhook.time_zone, after)
        with engine.begin() as connection:
            body = digests.body(connection, webhook.fleets)
            if webhooks.move_digest(connection, webhook.id, webhook.digest_due_at, due_at):
                deliveries.add(connection, webhook.id, "digest", body)
