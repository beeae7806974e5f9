"""The bodies of the routes for webhooks, Slack, Teams and e-mail."""

from datetime import datetime
from functools import cache
from typing import Annotated, Literal, Self, TypeAlias
from urllib.parse import urlsplit
from uuid import UUID
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from cellfleet.app.api.common import Email, Fleets, Label, example
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.monitors.alarms.kinds import Severity
from cellfleet.store.webhooks import Change, Day, Kind

_zones = cache(available_timezones)


def _zone(name: str) -> str:
    if name not in _zones():
        raise ValueError("a time zone is named like Europe/London or Asia/Tokyo")
    return name


_Recipients: TypeAlias = Annotated[
    list[Email], Field(min_length=1, max_length=20), AfterValidator(lambda given: list(dict.fromkeys(given)))
]


class WebhookChange(Checked):
    """What is left out stays as it is."""

    model_config = ConfigDict(json_schema_extra=example({"min_severity": "critical", "digest_day": "monday"}))

    name: Label | None = None
    to: _Recipients | None = Field(None, description="For e-mail. Each gets a message of their own.")
    fleets: Fleets | None = Field(None, description="Null: all that you reach.")
    alerts: bool = Field(True, description="False sends only the digest.")
    min_severity: Severity = "warning"
    digest_day: Day | None = Field(None, description="When the weekly digest is sent. Null: never.")
    digest_hour: int = Field(8, ge=0, le=23)
    time_zone: Annotated[str, AfterValidator(_zone)] = Field("UTC", description="Of the hour, and of times in words.")


class NewWebhook(WebhookChange):
    model_config = ConfigDict(
        json_schema_extra=example({"url": "https://pager.example/cellfleet", "min_severity": "critical"})
    )

    kind: Kind = "webhook"
    url: str | None = Field(None, max_length=2000, description="For all kinds but e-mail.")


class Webhook(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    kind: Kind
    url: str = Field(description="Of Slack's and Teams's only the host: whoever has the rest can post there.")
    to: list[str] | None
    name: str | None
    fleets: list[str] | None
    alerts: bool
    min_severity: Severity
    digest_day: Day | None
    digest_hour: int
    digest_due_at: datetime | None
    time_zone: str
    created_at: datetime
    pending: int = Field(description="Deliveries that are still to be made.")

    @model_validator(mode="after")
    def _show_address(self) -> Self:
        if self.to:
            self.url = f"mailto:{','.join(self.to)}"
        elif self.kind != "webhook":
            self.url = "{0.scheme}://{0.netloc}/…".format(urlsplit(self.url))
        return self


class IssuedWebhook(Webhook):
    secret: str = Field(description="A webhook's deliveries are signed with it. It is shown only this once.")


class Delivery(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: int
    message_id: UUID = Field(description="The `webhook-id` header, the same on every attempt.")
    type: Literal[Change, "test", "digest"]
    recipient: str | None = Field(description="Of an e-mail.")
    alert: int | None
    state: Literal["pending", "delivered", "failed"]
    created_at: datetime
    attempts: int
    attempted_at: datetime | None
    next_attempt_at: datetime | None
    http_status: int | None
    error: str | None


class Requeued(BaseModel):
    deliveries: int
