"""One signed POST, in the form of the Standard Webhooks specification."""

import base64
import contextlib
import hmac
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from functools import cache
from http.client import HTTPConnection, HTTPException
from ipaddress import ip_address
from typing import NamedTuple

from cellfleet.app.services.webhooks.addresses import Target, check_address, parse_url
from cellfleet.estimators.core.errors import InputError

_SECRET_PREFIX = "whsec_"
_MOST_ADDRESSES = 3


class Attempt(NamedTuple):
    http_status: int | None
    error: str | None  # None: delivered. It never quotes the receiver or the URL, which may hold a token.


def new_secret() -> str:
    return _SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def signature(secret: str, message_id: str, time_s: int, body: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(_SECRET_PREFIX))
    return "v1," + base64.b64encode(hmac.digest(key, f"{message_id}.{time_s}.".encode() + body, "sha256")).decode()


def send(url: str, public_only: bool, secret: str, message_id: str, body: bytes, timeout_s: float) -> Attempt:
    now_s = int(time.time())
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "cellfleet",
        "webhook-id": message_id,
        "webhook-timestamp": str(now_s),
        "webhook-signature": signature(secret, message_id, now_s, body),
    }
    try:
        status = _post(parse_url(url, public_only), public_only, headers, body, timeout_s)
    except InputError as error:
        return Attempt(None, str(error))
    except TimeoutError:
        return Attempt(None, f"no answer within {timeout_s:g} s")
    except ssl.SSLCertVerificationError:
        return Attempt(None, "the receiver's certificate is not trusted, or is for another name")
    except HTTPException:
        return Attempt(None, "the receiver gave no HTTP answer")
    except OSError as error:
        return Attempt(None, f"the connection failed: {error.strerror or type(error).__name__}")
    if 300 <= status < 400:
        return Attempt(status, f"the receiver answered {status}, and redirects are not followed")
    return Attempt(status, None if 200 <= status < 300 else f"the receiver answered {status}")


def _post(target: Target, public_only: bool, headers: dict[str, str], body: bytes, timeout_s: float) -> int:
    with _connect(target, public_only, timeout_s) as plain, _deadline(plain, timeout_s):
        client = HTTPConnection(target.host, target.port)
        client.default_port = 443 if target.secure else 80
        with contextlib.closing(client):
            client.sock = _tls().wrap_socket(plain, server_hostname=target.host) if target.secure else plain
            client.request("POST", target.path, body, headers)
            with client.getresponse() as answer:
                return answer.status


def _connect(target: Target, public_only: bool, timeout_s: float) -> socket.socket:
    """To the very address that was checked: a second look-up could give another."""
    found = [str(entry[4][0]) for entry in socket.getaddrinfo(target.host, target.port, type=socket.SOCK_STREAM)]
    for address in found:
        check_address(ip_address(address), public_only)
    *others, last = found[:_MOST_ADDRESSES]
    for address in others:
        with contextlib.suppress(OSError):
            return socket.create_connection((address, target.port), timeout_s)
    return socket.create_connection((last, target.port), timeout_s)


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
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()
