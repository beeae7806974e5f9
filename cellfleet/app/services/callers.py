"""Who asks for something, and what they may reach."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from cellfleet.store.database import Scope

Role: TypeAlias = Literal["viewer", "operator", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)


@dataclass(frozen=True, slots=True)
class Caller:
    key_digest: str
    name: str
    role: Role
    scope: Scope
    csrf_token: str | None = None  # in a browser session

    def reaches(self, fleet_id: str) -> bool:
        return self.scope is None or fleet_id in self.scope
