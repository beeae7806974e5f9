"""Limits on guessing passwords. They count for an address whether or not anyone has it, so they reveal nobody."""

import contextlib
import logging
from ipaddress import ip_address, ip_network

from fastapi import HTTPException, Request

from cellfleet.app.services.callers import digest
from cellfleet.store import guesses

WINDOW_S = 15 * 60
TRIES_PER_ACCOUNT = 10
TRIES_PER_SENDER = 100  # a whole depot may share one address
RESETS_PER_ACCOUNT = 3

_log = logging.getLogger(__name__)


def _sender(request: Request) -> str:
    """One subscriber to IPv6 has a whole /64."""
    host = request.client.host if request.client else ""
    with contextlib.suppress(ValueError):
        address = ip_address(host)
        if address.version == 6:
            host = str(address.ipv4_mapped or ip_network((int(address), 64), strict=False))
    return digest(f"sender/{host}")


def _count(request: Request, subject: str, most: int) -> None:
    # Committed apart from the request, which is rolled back if the guess is wrong.
    with request.app.state.engine.begin() as connection:
        tries, wait_s = guesses.count(connection, subject, WINDOW_S)
    if tries == most + 1:
        _log.warning("too many tries at signing in", extra={"sender": request.client and request.client.host})
    if tries > most:
        minutes = -(-wait_s // 60)
        detail = f"there have been too many tries; wait {minutes} minute{'s' * (minutes != 1)}, and try again"
        raise HTTPException(429, detail, {"Retry-After": str(wait_s)})


def count_guess(request: Request, email: str) -> None:
    """Call it before the password is checked, so that guesses sent all at once are counted too."""
    _count(request, _sender(request), TRIES_PER_SENDER)
    _count(request, digest(f"account/{email}"), TRIES_PER_ACCOUNT)


def count_reset(request: Request, email: str) -> None:
    _count(request, _sender(request), TRIES_PER_SENDER)
    _count(request, digest(f"reset/{email}"), RESETS_PER_ACCOUNT)


def forgive(request: Request, email: str, was_counted: bool = True) -> None:
    """Once the account's owner has got in."""
    with request.app.state.engine.begin() as connection:
        if was_counted:
            guesses.take_back(connection, _sender(request))
        guesses.forget(connection, digest(f"account/{email}"))
