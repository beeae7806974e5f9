"""Passwords: which are good enough, and their hashes."""

import unicodedata
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from cellfleet.estimators.core.errors import InputError

LEAST_CHARACTERS = 12
_LEAST_DIFFERENT = 5
_RUNS = ("0123456789" * 3, "9876543210" * 3, "abcdefghijklmnopqrstuvwxyz", "qwertyuiopasdfghjklzxcvbnm")
_FIRST_GUESSES = ("password", "cellfleet")

# Argon2id at OWASP's setting for 19 MiB, so that a dozen sign-ins at once fit a small server.
_hasher = PasswordHasher(time_cost=2, memory_cost=19_456, parallelism=1)


def _as_typed(password: str) -> str:
    """Keyboards give the same characters in several forms, such as full-width ones."""
    return unicodedata.normalize("NFKC", password).strip()


def new_hash(password: str, email: str) -> str:
    password = _as_typed(password)
    if len(password) < LEAST_CHARACTERS:
        raise InputError(f"a password needs at least {LEAST_CHARACTERS} characters; a few words in a row work well")
    folded = password.lower()
    is_obvious = folded.strip("0123456789!.") in (*_FIRST_GUESSES, email, email.partition("@")[0])
    if is_obvious or len(set(folded)) < _LEAST_DIFFERENT or any(folded in run for run in _RUNS):
        raise InputError("that password is too easy to guess; a few unrelated words in a row work well")
    return _hasher.hash(password)


def matches(password: str, password_hash: str | None) -> bool:
    """It takes as long without a hash, so that the time does not tell who has an account."""
    try:
        return _hasher.verify(password_hash or _nobodys(), _as_typed(password)) and password_hash is not None
    except VerificationError:
        return False


@cache
def _nobodys() -> str:
    return _hasher.hash("")
