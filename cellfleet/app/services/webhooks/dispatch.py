"""Turns what is due into one message, in the form that its receiver takes."""

import json
from collections.abc import Callable
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from cellfleet.app.services.webhooks import mail, notices, sending, wording
from cellfleet.app.services.webhooks.connections import Attempt
from cellfleet.app.services.webhooks.digests import Digest, digest_notice
from cellfleet.app.services.webhooks.notices import Notice
from cellfleet.app.settings import Settings
from cellfleet.store import deliveries, packs
from cellfleet.store.alerts import Alert
from cellfleet.store.database import Record

_MOST_IN_A_MESSAGE = 1000
_CHATS: dict[str, Callable[[Notice], object]] = {"slack": notices.for_slack, "teams": notices.for_teams}
_UNKNOWN_ADDRESS = (401, 403, 404, 410)


class Parcel(NamedTuple):
    deliveries: list[Record]
    pack_names: dict[str, str | None]


def gather(connection: Connection, webhook: Record) -> Parcel | None:
    """A program gets each change by itself. People get all the alerts that wait for them in one message."""
    first = deliveries.most_urgent(connection, webhook.id)
    if first is None:
        return None
    if webhook.kind == "webhook" or first.alert_id is None:
        return Parcel([first], {})
    due = [first, *deliveries.waiting_with(connection, webhook.id, first, _MOST_IN_A_MESSAGE - 1)]
    named = (packs.get(connection, webhook.fleets, story.alert.pack) for story in _stories(due)[: wording.MOST_TOLD])
    return Parcel(due, {pack.id: pack.name for pack in named if pack})


def _stories(due: list[Record]) -> list[wording.Story]:
    return wording.stories([(each.type, Alert.model_validate(json.loads(each.body)["alert"])) for each in due])


def send(webhook: Record, parcel: Parcel, settings: Settings) -> Attempt:
    first, timeout_s = parcel.deliveries[0], settings.webhook_timeout_s
    if webhook.kind == "webhook":
        message = str(first.message_id), first.body.encode()
        return sending.send(webhook.url, webhook.public_only, webhook.secret, *message, timeout_s)
    notice = _notice(webhook, parcel, wording.Reader(ZoneInfo(webhook.time_zone), settings.public_url))
    if webhook.kind == "email":
        identity = " ".join(sorted(str(each.message_id) for each in parcel.deliveries))
        return mail.send(settings, first.recipient, notice, identity)
    body = json.dumps(_CHATS[webhook.kind](notice), ensure_ascii=False).encode()
    attempt = sending.post(webhook.url, webhook.public_only, {}, body, timeout_s)
    if attempt.http_status in _UNKNOWN_ADDRESS:
        chat = webhook.kind.capitalize()
        return attempt._replace(
            error=f"{chat} does not accept this address ({attempt.http_status}); get a new one there"
        )
    return attempt


def _notice(webhook: Record, parcel: Parcel, reader: wording.Reader) -> Notice:
    first = parcel.deliveries[0]
    if first.type == "test":
        return wording.trial_notice(webhook, reader)
    if first.type == "digest":
        return digest_notice(Digest.model_validate(json.loads(first.body)["digest"]), reader)
    return wording.alerts_notice(_stories(parcel.deliveries), parcel.pack_names, reader)
