"""The packs' and feeds' logins and topics, kept in memory so that vehicles can connect without the database."""

from dataclasses import dataclass

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.embedded import password_hashes
from cellfleet.ingest.receiving import topics
from cellfleet.store import logins


@dataclass(frozen=True, slots=True)
class User:
    name: str
    password_hash: str
    publish: list[str]
    subscribe: list[str]


class Users:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.by_name = dict[str, User]()
        self.revision = -1
        self.outdated = set[str]()  # who may be connected with a password or topics that no longer hold
        self._is_in_step = False

    def catch_up(self) -> None:
        try:
            with self._engine.connect() as connection:
                revision, names = logins.changed(connection, self.revision if self._is_in_step else None)
                if names == set():
                    return
                found = {row.name: _user(*row) for row in logins.named(connection, names, password_hashes.CHECKED)}
        except SQLAlchemyError:
            self._is_in_step = False  # it may come back from a backup or a standby, with another past
            raise
        for name in list(self.by_name) if names is None else names:
            if name in self.by_name and self.by_name[name] != found.get(name):
                self.outdated.add(name)
                if name not in found:
                    del self.by_name[name]
        self.by_name |= found
        self.revision, self._is_in_step = revision, True


def _user(name: str, password_hash: str, fleet_id: str | None, prefix: str | None) -> User:
    of_device = [f"{prefix}/#"] if prefix else []
    if fleet_id is None:  # a feed
        return User(name, password_hash, of_device, [])
    own = topics.telemetry_topic(fleet_id, name)
    publish = [own, topics.gateway_filter(name), *of_device]
    return User(name, password_hash, publish, [topics.receipts_topic(own), *of_device])
