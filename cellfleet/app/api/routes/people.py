"""The people who may sign in, as admins manage them."""

from datetime import datetime
from typing import Literal

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Admin
from cellfleet.app.api.common import Db, Email, Fleets, IdInPath, Label, Page, Paging, example, site_of
from cellfleet.app.services.callers import Caller, Role
from cellfleet.app.services.people import links
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import people
from cellfleet.store.database import Scope

router = APIRouter(prefix="/v1/people", tags=["people"])


class NewPerson(Checked):
    model_config = ConfigDict(
        json_schema_extra=example(
            {"email": "workshop@fleet.example", "name": "Workshop lead", "role": "operator", "fleets": ["depot"]}
        )
    )

    email: Email
    name: Label = Field(description="What they do is recorded under this name.")
    role: Role
    fleets: Fleets | None = Field(None, description="Null: all.")


class PersonChange(Checked):
    model_config = ConfigDict(json_schema_extra=example({"role": "viewer"}))

    name: Label | None = None
    role: Role | None = None
    fleets: Fleets | None = Field(None, description="Null: all. Leave it out to keep them.")


class Person(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    email: str
    name: str
    role: Role
    fleets: list[str] | None
    signs_in_by: Literal["password", "oidc"] | None = Field(description="Null until they first get in.")
    link_expires_at: datetime | None = Field(description="Null unless they have a link that still works.")
    created_at: datetime
    signed_in_at: datetime | None


class InvitedPerson(Person):
    link: str = Field(description="Shown once: only its hash is kept. Whoever opens it becomes this person.")
    not_mailed: str | None = Field(description="Why the link was not e-mailed to them, if it was not.")


def _person(db: Db, caller: Caller, person_id: str) -> Person:
    row = people.lock(db, caller.scope, person_id)
    if row is None:
        raise NotFoundError(f"person {person_id}")
    return Person.model_validate(row)


def _check_reach(caller: Caller, fleets: Scope) -> None:
    if not caller.reaches_all(fleets):
        raise HTTPException(403, "you cannot give anyone more fleets than you have yourself")


def _invited(request: Request, caller: Caller, person_id: str, db: Db) -> InvitedPerson:
    settings: Settings = request.app.state.settings
    person, link = links.invite(db, person_id, caller, site_of(request))
    db.commit()
    return InvitedPerson(
        **person._asdict(), link=link, not_mailed=links.mail_invitation(settings, person, link, caller)
    )


@router.post("", status_code=201)
def invite_person(caller: Admin, new: NewPerson, request: Request, db: Db) -> InvitedPerson:
    """The link is e-mailed to them if the server can send e-mail. It works once, within 7 days."""
    _check_reach(caller, new.fleets)
    person = people.add(db, new.email, new.name, new.role, new.fleets)
    if person is None:
        raise ConflictError(f"{new.email} has been invited already")
    return _invited(request, caller, person.id, db)


@router.get("")
def list_people(caller: Admin, paging: Paging, db: Db) -> Page[Person]:
    rows = people.page(db, caller.scope, paging.cursor, paging.fetch)
    return paging.page([Person.model_validate(row) for row in rows], lambda person: person.email)


@router.patch("/{id}")
def change_person(caller: Admin, person_id: IdInPath, change: PersonChange, db: Db) -> Person:
    """It holds from their next request on."""
    person = _person(db, caller, person_id)
    role, fleets = change.role or person.role, change.fleets if "fleets" in change.model_fields_set else person.fleets
    _check_reach(caller, fleets)
    if person.id == caller.id and (role, fleets) != (person.role, person.fleets):
        raise ConflictError("you cannot change your own role or fleets; ask another admin")
    return Person.model_validate(people.change(db, person.id, change.name or person.name, role, fleets))


@router.post("/{id}/link", status_code=201)
def give_new_link(caller: Admin, person_id: IdInPath, request: Request, db: Db) -> InvitedPerson:
    """For a lost invitation or a forgotten password. An earlier link stops working."""
    return _invited(request, caller, _person(db, caller, person_id).id, db)


@router.delete("/{id}", status_code=204)
def remove_person(caller: Admin, person_id: IdInPath, db: Db) -> None:
    """They are signed out at once. What they did stays in the log, and keys that they made keep working."""
    if _person(db, caller, person_id).id == caller.id:
        raise ConflictError("you cannot remove yourself; ask another admin")
    people.delete(db, person_id)
