"""The links with which a person first gets in, or chooses a new password. Each works once."""

import logging
import secrets

from sqlalchemy import Connection, Engine

from cellfleet.app.services.callers import Caller, digest
from cellfleet.app.services.webhooks import mail
from cellfleet.app.services.webhooks.notices import Link, Notice, Section
from cellfleet.app.settings import Settings
from cellfleet.store import people
from cellfleet.store.database import Record

_INVITATION_DAYS = 7
_RESET_S = 3600

_log = logging.getLogger(__name__)


def _link(site: str, token: str) -> str:
    """A fragment reaches no server's log."""
    return f"{site}/welcome#{token}"


def invite(connection: Connection, person_id: str, by: Caller, site: str) -> tuple[Record, str]:
    """The person as they now are, and their link."""
    token = secrets.token_urlsafe(32)
    person = people.put_link(connection, person_id, digest(token), _INVITATION_DAYS * 86400, by.scope)
    return person, _link(site, token)


def mail_invitation(settings: Settings, person: Record, link: str, by: Caller) -> str | None:
    """Gives the reason if it was not sent. It does not go through the outbox, which would store the link."""
    inviter = by.name if by.kind == "person" else "An admin"
    lines = [
        f"{inviter} has invited you to cellfleet, which shows the health of your fleet's batteries.",
        f"The link works once, within {_INVITATION_DAYS} days.",
    ]
    section = Section(f"Hello {person.name},", lines, Link("Accept the invitation", link))
    return mail.send(settings, person.email, Notice("Your invitation to cellfleet", [section]), digest(link)).error


def mail_reset(engine: Engine, settings: Settings, email: str) -> None:
    """Only to someone who has a password: the company's sign-in cannot be bypassed this way."""
    token = secrets.token_urlsafe(32)
    with engine.begin() as connection:
        person = people.by_email(connection, email)
        if person is None or person.signs_in_by != "password":
            return
        people.put_link(connection, person.id, digest(token), _RESET_S, None)
    lines = [
        "Someone asked for a new password for your account. The link works once, within an hour.",
        "If it was not you, do nothing: your password stays as it is.",
    ]
    link = _link(settings.public_url or "", token)
    notice = Notice(
        "Your cellfleet password", [Section(f"Hello {person.name},", lines, Link("Choose a new one", link))]
    )
    if error := mail.send(settings, email, notice, digest(link)).error:
        _log.warning("a link for a new password was not sent: %s", error)
