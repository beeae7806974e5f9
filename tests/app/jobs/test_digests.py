import json
from datetime import UTC, datetime, timedelta

import pytest

from cellfleet.app.jobs import digests as job
from cellfleet.app.services.webhooks.digests import next_due
from cellfleet.store.database import run
from tests.app.api.test_notifications import add_email
from tests.app.api.test_webhooks import add_webhook, raise_alert
from tests.app.stand_ins import deliver


@pytest.mark.parametrize(
    ("day", "zone", "after", "due"),
    [
        ("monday", "Asia/Tokyo", "2026-03-01T22:59Z", "2026-03-01T23:00Z"),
        ("monday", "Asia/Tokyo", "2026-03-01T23:00Z", "2026-03-08T23:00Z"),
        ("monday", "Europe/London", "2026-03-23T08:00Z", "2026-03-30T07:00Z"),  # the clocks change between
        ("sunday", "America/Los_Angeles", "2026-01-05T01:00Z", "2026-01-11T16:00Z"),
    ],
)
def test_it_is_due_at_the_readers_own_hour(day, zone, after, due):
    assert next_due(day, 8, zone, datetime.fromisoformat(after)) == datetime.fromisoformat(due)


def test_it_comes_once_when_due_and_tells_only_of_its_fleets(backend, mailbox, receiver):
    raise_alert(backend, vehicle="配送 1")
    raise_alert(backend, vehicle="Another's van", fleet="other")
    backend.enrol()
    weekly = {"fleets": ["depot"], "digest_day": "monday", "alerts": False}
    webhook = add_email(backend, "boss@fleet.example", **weekly)
    add_webhook(backend, receiver.url, **weekly)
    add_email(backend, "alerts-only@fleet.example")
    for missed_weeks in (0, 3, 0):
        with backend.engine.begin() as connection:
            run(
                connection, "UPDATE webhooks SET digest_due_at = digest_due_at - :n * interval '7 days'", n=missed_weeks
            )
        job.run(backend.engine, backend.settings)
        deliver(backend)
    (message,), ((_, _, body),) = mailbox.messages, receiver.requests
    assert message["Subject"] == "Your batteries this week: 1 of 2 vehicles needs attention"
    assert "配送 1: " in mailbox.text() and "Another" not in mailbox.text() + body.decode()
    assert "Nothing can be said yet of 1 vehicle." in mailbox.text()
    own = [alert for alert in backend.get("/v1/alerts", fleet="depot")["items"] if alert["severity"] != "info"]
    assert json.loads(body)["digest"]["alerts"]["raised"] == len(own) > 0
    due_at = datetime.fromisoformat(backend.get(f"/v1/webhooks/{webhook['id']}")["digest_due_at"])
    assert (due_at.weekday(), due_at.hour) == (0, 8)
    assert timedelta(0) < due_at - datetime.now(UTC) <= timedelta(days=7)


def test_a_pack_under_its_limit_is_named_though_no_alert_is_sure_of_it_yet(backend, mailbox):
    backend.enrol(vehicle="Van 3")
    with backend.engine.begin() as connection:
        run(connection, "UPDATE progress SET latest_ms = 0, soh_c_min = 0.694")
    backend.http.post(f"/v1/webhooks/{add_email(backend, 'boss@fleet.example')['id']}/digest")
    deliver(backend)
    assert "Van 3: Its health is 69.4 %, under the fleet's limit of 70 %." in mailbox.text()
