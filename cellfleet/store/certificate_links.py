"""Links that show one certificate to anyone. Only a digest of each link's secret is kept."""

from datetime import datetime

from pydantic import BaseModel
from sqlalchemy import Connection

from cellfleet.store.database import run

_COLUMNS = "id, note, created_by, created_at, revoked_at"


class CertificateLink(BaseModel):
    id: int
    note: str | None
    created_by: str
    created_at: datetime
    revoked_at: datetime | None


def add(connection: Connection, pack_id: str, digest: str, note: str | None, by: str, pdf: bytes) -> CertificateLink:
    query = f"""
        INSERT INTO certificate_links (pack_id, digest, note, created_by, pdf) VALUES (:pack, :digest, :note, :by, :pdf)
        RETURNING {_COLUMNS}
    """
    return CertificateLink(
        **run(connection, query, pack=pack_id, digest=digest, note=note, by=by, pdf=pdf).one()._asdict()
    )


def page(connection: Connection, pack_id: str, before: int, limit: int) -> list[CertificateLink]:
    """Newest first."""
    query = (
        f"SELECT {_COLUMNS} FROM certificate_links WHERE pack_id = :pack AND id < :before ORDER BY id DESC LIMIT :limit"
    )
    return [
        CertificateLink(**row._asdict()) for row in run(connection, query, pack=pack_id, before=before, limit=limit)
    ]


def count_standing(connection: Connection, pack_id: str) -> int:
    query = "SELECT count(*) FROM certificate_links WHERE pack_id = :pack AND revoked_at IS NULL"
    return int(run(connection, query, pack=pack_id).scalar_one())


def revoke(connection: Connection, pack_id: str, link_id: int) -> bool:
    """False if the pack has no such link."""
    query = """
        UPDATE certificate_links SET revoked_at = coalesce(revoked_at, now()), pdf = NULL
        WHERE pack_id = :pack AND id = :id
    """
    return run(connection, query, pack=pack_id, id=link_id).rowcount == 1


def pdf_of(connection: Connection, digest: str) -> bytes | None:
    pdf: bytes | None = run(
        connection, "SELECT pdf FROM certificate_links WHERE digest = :digest", digest=digest
    ).scalar()
    return pdf
