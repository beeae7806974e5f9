"""Feeds: servers that speak for many vehicles of a fleet, over MQTT or HTTP."""

import secrets
import time
from typing import Annotated, Any, TypeAlias

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Security
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api import credentials
from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, IdInPath, Page, Paging, RawBody, example, find_fleet
from cellfleet.app.api.credentials import FeedCredential
from cellfleet.app.api.device_shapes import Choice, ShownDevice, shown_device
from cellfleet.app.services import devices as service
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.bundles import Bundle
from cellfleet.ingest.formats.devices.mapping import MAX_ADDRESS_CHARS
from cellfleet.ingest.formats.devices.presets import SOURCES, source_named
from cellfleet.ingest.receiving import routing, topics
from cellfleet.ingest.translating.speakers import Speaker
from cellfleet.store import devices
from cellfleet.store.devices import Device

router = APIRouter(prefix="/v1", tags=["devices"])

_BODY: dict[str, Any] = {"requestBody": {"required": True, "content": {"application/json": {"schema": {}}}}}
_password = HTTPBearer(scheme_name="feed", auto_error=False, description="A feed's password.")


class FeedChoice(Choice):
    model_config = ConfigDict(json_schema_extra=example({"source": "tesla"}))


class NewFeed(ShownDevice):
    mqtt: FeedCredential


class Taken(BaseModel):
    readings: int
    samples_stored: int = Field(description="Without those of vehicles that wait to be adopted, which are kept too.")
    set_aside: list[str] = Field(description="Why any were set aside.")


def _find(caller: Viewer, fleet_id: IdInPath, feed: Annotated[str, Path(pattern=r"^[\w.]{1,64}$")], db: Db) -> Device:
    found = devices.get(db, feed)
    if found is None or found.pack_id or found.fleet_id != fleet_id or not caller.reaches(fleet_id):
        raise NotFoundError(f"feed {feed} of fleet {fleet_id}")
    return found


_PathFeed: TypeAlias = Annotated[Device, Depends(_find, scope="function")]


def _source(choice: Choice) -> str:
    source = source_named(choice.source, choice.mapping)
    if SOURCES[source].prefix_is_host_name:
        raise InputError(f"{source} cannot be a feed: give it to its first pack, and adopt its other batteries")
    return source


@router.post("/fleets/{id}/feeds", status_code=201)
def add_feed(caller: Operator, fleet_id: IdInPath, choice: FeedChoice, request: Request, db: Db) -> NewFeed:
    """The credential in the answer works at once, and is not shown again."""
    name = secrets.token_hex(6)  # a pack's id has no dot
    blank = Device(
        f"feed.{name}", find_fleet(db, caller, fleet_id).id, None, topics.feed_prefix(name), _source(choice), None
    )
    feed = service.save(db, blank, choice.mapping)
    answer = NewFeed(**dict(shown_device(db, request, feed)), mqtt=credentials.issue_for_feed(db, feed))
    credentials.commit_and_apply(db, feed.id)
    return answer


@router.get("/fleets/{id}/feeds")
def list_feeds(caller: Viewer, fleet_id: IdInPath, paging: Paging, request: Request, db: Db) -> Page[ShownDevice]:
    listed = devices.feeds(db, find_fleet(db, caller, fleet_id).id, paging.cursor, paging.fetch)
    return paging.page([shown_device(db, request, feed) for feed in listed], lambda feed: feed.id)


@router.put("/fleets/{id}/feeds/{feed}")
def change_feed(_: Operator, feed: _PathFeed, choice: FeedChoice, request: Request, db: Db) -> ShownDevice:
    """It holds for messages from now on."""
    answer = shown_device(db, request, service.save(db, feed._replace(source=_source(choice)), choice.mapping))
    credentials.commit_and_apply(db, feed.id)
    return answer


@router.post("/fleets/{id}/feeds/{feed}/credential")
def rotate_feed_credential(_: Operator, feed: _PathFeed, db: Db) -> FeedCredential:
    credential = credentials.issue_for_feed(db, feed)
    credentials.commit_and_apply(db, feed.id)
    return credential


@router.delete("/fleets/{id}/feeds/{feed}", status_code=204)
def delete_feed(_: Operator, feed: _PathFeed, db: Db) -> None:
    """Its packs keep their samples. Those of its vehicles that wait to be adopted are deleted."""
    devices.delete(db, feed.id)
    credentials.commit_and_apply(db, feed.id)


def _sender(request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Security(_password)]) -> Device:
    with request.app.state.engine.connect() as connection:
        feed = bearer and devices.with_password(connection, credentials.password_digest(bearer.credentials))
    if not feed:
        detail = "send the feed's password, as `Authorization: Bearer PASSWORD`"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    rate = request.app.state.rate
    if not rate.allow(feed.id):
        raise HTTPException(429, f"a feed may make {rate.per_s:g} requests a second", {"Retry-After": "1"})
    return feed


@router.post("/feed-messages", openapi_extra=_BODY)
def send_feed_message(
    feed: Annotated[Device, Depends(_sender)],
    body: RawBody,
    db: Db,
    topic: Annotated[str, Query(max_length=MAX_ADDRESS_CHARS, description="As it would follow the prefix.")] = "",
) -> Taken:
    """One message, or a JSON list of them. The answer comes after the commit. No value is held for a later request."""
    speaker, now_s = Speaker(feed), time.time()
    try:
        readings = speaker.take(topic, body, now_s)
    except InputError:
        readings = 0
    news = speaker.news(is_wanted=True)
    outcomes = routing.take_bundle(db, Bundle(frames=speaker.frames(), heard=[news] if news else []))
    if not readings:
        db.commit()  # so that the feed's page shows the message
        raise InputError(news.messages[0].problem if news else "the message has no readings")
    reasons = sorted({outcome.reason for outcome in outcomes if outcome.cause and outcome.reason})
    return Taken(readings=readings, samples_stored=sum(outcome.samples for outcome in outcomes), set_aside=reasons[:10])
