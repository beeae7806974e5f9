"""One POST. A webhook's is signed in the form of the Standard Webhooks specification."""

import base64
import contextlib
import hmac
import secrets
import socket
import time
from http.client import HTTPConnection, HTTPException

from cellfleet.app.services.webhooks import connections
from cellfleet.app.services.webhooks.addresses import Target, parse_url
from cellfleet.app.services.webhooks.connections import Attempt
from cellfleet.estimators.core.errors import InputError

_SECRET_PREFIX = "whsec_"


def new_secret() -> str:
    return _SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def signature(secret: str, message_id: str, time_s: int, body: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(_SECRET_PREFIX))
    return "v1," + base64.b64encode(hmac.digest(key, f"{message_id}.{time_s}.".encode() + body, "sha256")).decode()


def send(url: str, public_only: bool, secret: str, message_id: str, body: bytes, timeout_s: float) -> Attempt:
    now_s = int(time.time())
    headers = {
        "webhook-id": message_id,
        "webhook-timestamp": str(now_s),
        "webhook-signature": signature(secret, message_id, now_s, body),
    }
    return post(url, public_only, headers, body, timeout_s)


def post(url: str, public_only: bool, headers: dict[str, str], body: bytes, timeout_s: float) -> Attempt:
    try:
        target = parse_url(url, public_only)
    except InputError as error:
        return Attempt(None, str(error))
    headers = {"Content-Type": "application/json", "User-Agent": "cellfleet"} | headers
    return connections.attempt(
        target.host, target.port, public_only, timeout_s, lambda plain: _exchange(plain, target, headers, body)
    )


def _exchange(plain: socket.socket, target: Target, headers: dict[str, str], body: bytes) -> Attempt:
    client = HTTPConnection(target.host, target.port)
    client.default_port = 443 if target.secure else 80
    with contextlib.closing(client):
        client.sock = connections.tls().wrap_socket(plain, server_hostname=target.host) if target.secure else plain
        try:
            client.request("POST", target.path, body, headers)
            with client.getresponse() as answer:
                status = answer.status
        except HTTPException:
            return Attempt(None, "the receiver gave no HTTP answer")
    if 300 <= status < 400:
        return Attempt(status, f"the receiver answered {status}, and redirects are not followed")
    return Attempt(status, None if 200 <= status < 300 else f"the receiver answered {status}")
