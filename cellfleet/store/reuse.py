"""What operators say about reuse: policies, modules and decisions."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection

from cellfleet.estimators.reuse.modules import usual_modules
from cellfleet.estimators.reuse.policy import BUILTIN_POLICIES, Policy
from cellfleet.store.database import IN_SCOPE, Record, Scope, json_text, run
from cellfleet.store.packs import Pack

_DECISION = """
    reuse_decisions.id, cell_id, pack_id AS pack, cell, decision, decided_by AS by, decided_at AS at, note,
    allotted_to, policy, evidence
"""


def policies(connection: Connection) -> dict[str, Policy]:
    """By name. One that is stored hides the built-in one of its name."""
    rows = run(connection, "SELECT name, document FROM reuse_policies ORDER BY name")
    return BUILTIN_POLICIES | {name: Policy.model_validate(document) for name, document in rows}


def put_policy(connection: Connection, name: str, policy: Policy) -> None:
    query = """
        INSERT INTO reuse_policies (name, document) VALUES (:name, CAST(:document AS jsonb))
        ON CONFLICT (name) DO UPDATE SET document = excluded.document
    """
    run(connection, query, name=name, document=policy.model_dump_json())


def delete_policy(connection: Connection, name: str) -> None:
    run(connection, "DELETE FROM reuse_policies WHERE name = :name", name=name)


def modules(connection: Connection, listed: Collection[Pack]) -> dict[str, list[str]]:
    """For each pack, the name of each position's module."""
    query = "SELECT pack_id, names FROM pack_modules WHERE pack_id = ANY(:ids)"
    stated = {row.pack_id: row.names for row in run(connection, query, ids=[pack.id for pack in listed])}
    return {pack.id: stated.get(pack.id) or usual_modules(pack.spec.cells) for pack in listed}


def put_modules(connection: Connection, pack_id: str, names: list[str]) -> None:
    query = """
        INSERT INTO pack_modules (pack_id, names) VALUES (:id, :names)
        ON CONFLICT (pack_id) DO UPDATE SET names = excluded.names
    """
    run(connection, query, id=pack_id, names=names)


def add_decisions(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> list[Record]:
    names = "pack_id, cell, cell_id, decision, decided_by, note, allotted_to, policy, evidence"
    query = f"""
        INSERT INTO reuse_decisions ({names})
        SELECT {names} FROM jsonb_populate_recordset(CAST(NULL AS reuse_decisions), CAST(:rows AS jsonb))
        RETURNING {_DECISION}
    """
    return list(run(connection, query, rows=json_text(rows)))


def decisions(
    connection: Connection, scope: Scope, before: int | None, limit: int, pack_id: str | None, cell_id: str | None
) -> list[Record]:
    """Newest first."""
    query = f"""
        SELECT {_DECISION} FROM reuse_decisions JOIN packs ON packs.id = pack_id
        WHERE {IN_SCOPE} AND (CAST(:before AS bigint) IS NULL OR reuse_decisions.id < :before)
        AND (CAST(:pack AS text) IS NULL OR pack_id = :pack) AND (CAST(:cell AS text) IS NULL OR cell_id = :cell)
        ORDER BY reuse_decisions.id DESC LIMIT :limit
    """
    return list(run(connection, query, scope=scope, before=before, limit=limit, pack=pack_id, cell=cell_id))
