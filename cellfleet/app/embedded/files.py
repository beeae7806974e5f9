"""Private files and folders, and ports."""

import fcntl
import os
import random
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cellfleet.estimators.core.errors import InputError


def write_private(path: Path, text: str) -> None:
    """Replace a file whole, readable by its owner alone."""
    draft = path.with_name(f".{path.name}.draft")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def kept_secret(path: Path) -> str:
    """The secret in a file, made at random the first time."""
    if not path.exists():
        write_private(path, secrets.token_hex(24) + "\n")
    return path.read_text().strip()


@contextmanager
def occupy(folder: Path) -> Iterator[None]:
    """Make a private folder if there is none, and keep a second process out of it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another cellfleet is using {folder}; stop it, or give another --data-dir") from None
        yield


def is_free(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    # Below the range that outgoing connections draw from, so that it stays free across a restart.
    return next(port for port in random.sample(range(20_000, 32_000), 1000) if is_free("127.0.0.1", port))


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def own_address(host: str, port: int) -> str:
    """Where this machine reaches a server that listens on `host`."""
    return address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
