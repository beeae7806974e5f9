"""Who asks for something, and what they may reach."""

import hashlib
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from cellfleet.store.database import Scope

Role: TypeAlias = Literal["viewer", "operator", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)
CallerKind: TypeAlias = Literal["key", "person"]


@dataclass(frozen=True, slots=True)
class Caller:
    id: str  # the key's or the person's
    name: str
    role: Role
    scope: Scope
    csrf_token: str | None = None  # in a browser session
    email: str | None = None  # a person's

    @property
    def kind(self) -> CallerKind:
        return "person" if self.email else "key"

    def reaches(self, fleet_id: str) -> bool:
        return self.scope is None or fleet_id in self.scope

    def reaches_all(self, fleets: Scope) -> bool:
        return self.scope is None or (fleets is not None and all(map(self.reaches, fleets)))


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
