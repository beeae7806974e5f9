"""The one way out for webhooks, chat and e-mail: to an address that is allowed, and for a limited time."""

import contextlib
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from functools import cache
from ipaddress import ip_address
from typing import NamedTuple

from cellfleet.app.services.webhooks.addresses import check_address
from cellfleet.estimators.core.errors import InputError

_MOST_ADDRESSES = 3


class Attempt(NamedTuple):
    http_status: int | None
    error: str | None  # None: delivered. It never quotes the receiver or the URL, which may hold a token.


def attempt(
    host: str, port: int, public_only: bool, timeout_s: float, talk: Callable[[socket.socket], Attempt]
) -> Attempt:
    try:
        with _connect(host, port, public_only, timeout_s) as plain, _deadline(plain, timeout_s):
            return talk(plain)
    except InputError as error:
        return Attempt(None, str(error))
    except TimeoutError:
        return Attempt(None, f"no answer within {timeout_s:g} s")
    except ssl.SSLCertVerificationError:
        return Attempt(None, "the receiver's certificate is not trusted, or is for another name")
    except OSError as error:
        return Attempt(None, f"the connection failed: {error.strerror or type(error).__name__}")


def _connect(host: str, port: int, public_only: bool, timeout_s: float) -> socket.socket:
    """To the very address that was checked: a second look-up could give another."""
    found = [str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]
    for address in found:
        check_address(ip_address(address), public_only)
    *others, last = found[:_MOST_ADDRESSES]
    for address in others:
        with contextlib.suppress(OSError):
            return socket.create_connection((address, port), timeout_s)
    return socket.create_connection((last, port), timeout_s)


@contextlib.contextmanager
def _deadline(connected: socket.socket, timeout_s: float) -> Iterator[None]:
    """A socket's own timeout is for each read, and a receiver that drips bytes would never reach it."""
    expired = threading.Event()

    def cut() -> None:
        expired.set()
        with contextlib.suppress(OSError):
            handle.shutdown(socket.SHUT_RDWR)

    with connected.dup() as handle:
        timer = threading.Timer(timeout_s, cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if expired.is_set():
                raise TimeoutError


@cache
def tls() -> ssl.SSLContext:
    return ssl.create_default_context()
