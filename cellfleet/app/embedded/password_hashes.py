"""Hashes of MQTT passwords. They are cheap, because the passwords are random and far too long to guess."""

import base64
import hashlib
import hmac
import secrets

import bcrypt

# Both brokers' logins are checked by this one: it takes a tenth of the time of the cheapest bcrypt.
CHECKED = "mosquitto"
_ROUNDS = 101


def stored(password: str) -> dict[str, str]:
    """A keeper of release 0.1.0 may still be running beside us, and gives NATS the first."""
    return {"nats": for_nats(password), CHECKED: for_mosquitto(password)}


def for_nats(password: str) -> str:
    return bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(4, b"2a")).decode()


def for_mosquitto(password: str) -> str:
    return _pbkdf2(password, secrets.token_bytes(12), _ROUNDS)


def matches(password: str, checked_hash: str) -> bool:
    _, _, rounds, salt, _ = checked_hash.split("$")
    return hmac.compare_digest(_pbkdf2(password, base64.b64decode(salt), int(rounds)), checked_hash)


def _pbkdf2(password: str, salt: bytes, rounds: int) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds)
    return f"$7${rounds}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
