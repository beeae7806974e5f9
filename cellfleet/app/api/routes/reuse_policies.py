"""Named sets of thresholds for grading. All fleets share them."""

from typing import Annotated

from fastapi import APIRouter, Body, Path
from pydantic import Field

from cellfleet.app.api.auth import Operator, Viewer, require_all_fleets
from cellfleet.app.api.common import Db, Id, Page
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store import reuse

MAX_POLICIES = 200

router = APIRouter(prefix="/v1/reuse-policies", tags=["reuse"])

Name = Annotated[Id, Path()]


class NamedPolicy(Policy):
    name: str


class SentPolicy(Policy):
    """What is left out takes its default, not its earlier value."""

    name: str | None = Field(None, exclude=True, description="Ignored, so that an answer can be sent back.")


@router.get("")
def list_policies(_: Viewer, db: Db) -> Page[NamedPolicy]:
    return Page(items=[NamedPolicy(name=name, **dict(policy)) for name, policy in reuse.policies(db).items()])


@router.get("/{name}")
def get_policy(_: Viewer, name: Name, db: Db) -> NamedPolicy:
    policy = reuse.policies(db).get(name)
    if policy is None:
        raise NotFoundError(f"policy {name}")
    return NamedPolicy(name=name, **dict(policy))


@router.put("/{name}")
def put_policy(
    caller: Operator, name: Name, policy: Annotated[SentPolicy, Body(examples=[{"min_soh_c": 0.7}])], db: Db
) -> NamedPolicy:
    """Create or replace a policy, a built-in one too. Grades follow at once; past decisions keep their evidence."""
    require_all_fleets(caller)
    if len(reuse.policies(db).keys() | {name}) > MAX_POLICIES:
        raise InputError(f"there may be at most {MAX_POLICIES} policies")
    reuse.put_policy(db, name, policy)
    return NamedPolicy(name=name, **policy.model_dump())


@router.delete("/{name}", status_code=204)
def delete_policy(caller: Operator, name: Name, db: Db) -> None:
    """A built-in policy goes back to its own thresholds."""
    require_all_fleets(caller)
    if name not in reuse.policies(db):
        raise NotFoundError(f"policy {name}")
    reuse.delete_policy(db, name)
