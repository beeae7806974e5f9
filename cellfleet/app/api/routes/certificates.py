"""A pack's health certificate, and links that show it to someone without an account."""

import secrets
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response
from pydantic import ConfigDict, Field

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import Db, Label, Page, Paging, PathPack, example, site_of
from cellfleet.app.api.pdfs import PDF, as_pdf
from cellfleet.app.services.callers import digest
from cellfleet.app.services.certificate import facts
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import certificate_links
from cellfleet.store.certificate_links import CertificateLink
from cellfleet.store.packs import Pack

MOST_LINKS = 50

router = APIRouter(tags=["ageing"])


class NewLink(Checked):
    model_config = ConfigDict(json_schema_extra=example({"note": "for the dealer"}))

    note: Label | None = Field(None, description="Who it is for. It is not in the certificate.")


class IssuedLink(CertificateLink):
    url: str = Field(description="It is not shown again.")


def _render(db: Db, pack: Pack, link: str | None = None) -> bytes:
    from cellfleet.app.services.certificate.document import render  # fpdf2 is slow to load

    return render(facts.gather(db, pack), link)


@router.get("/v1/packs/{id}/certificate.pdf", response_class=Response, responses=PDF)
def get_certificate(pack: PathPack, db: Db) -> Response:
    """The pack's health, for a buyer or a warranty claim."""
    return as_pdf(_render(db, pack), f"certificate-{pack.id}")


@router.post("/v1/packs/{id}/certificate-links", status_code=201)
def share_certificate(
    caller: Operator, pack: PathPack, request: Request, db: Db, new: NewLink | None = None
) -> IssuedLink:
    """Anyone with the link sees today's certificate, and nothing else, until it is revoked."""
    if certificate_links.count_standing(db, pack.id) >= MOST_LINKS:
        raise ConflictError(f"pack {pack.id} has {MOST_LINKS} links to its certificate; revoke one first")
    token = secrets.token_urlsafe(24)
    url = f"{site_of(request)}/certificates/{token}"
    link = certificate_links.add(
        db, pack.id, digest(token), new.note if new else None, caller.name, _render(db, pack, url)
    )
    return IssuedLink(**dict(link), url=url)


@router.get("/v1/packs/{id}/certificate-links")
def list_certificate_links(pack: PathPack, paging: Paging, db: Db) -> Page[CertificateLink]:
    """Newest first."""
    return paging.page(certificate_links.page(db, pack.id, paging.number(2**62), paging.fetch), lambda link: link.id)


@router.delete("/v1/packs/{id}/certificate-links/{link}", status_code=204)
def revoke_certificate_link(_: Operator, pack: PathPack, link: Annotated[int, Path(ge=0, lt=2**62)], db: Db) -> None:
    if not certificate_links.revoke(db, pack.id, link):
        raise NotFoundError(f"link {link} of pack {pack.id}")


@router.get("/certificates/{token}", include_in_schema=False)
def shared_certificate(token: str, db: Db) -> Response:
    """It was made when the link was, so a stranger's request costs one look-up."""
    if pdf := certificate_links.pdf_of(db, digest(token)):
        return as_pdf(pdf, "certificate")
    return Response(
        "This link has been withdrawn, or is incomplete. Ask its sender for a new one.", 404, media_type="text/plain"
    )
