"""Changing what a pack is estimated with."""

from dataclasses import replace

from sqlalchemy import Connection

from cellfleet.store import pack_types, packs, rewinds
from cellfleet.store.packs import Pack

AUTO = "auto"


def join_type(connection: Connection, pack: Pack) -> Pack:
    """A stored pack, with the model that its type has learned if that suits it."""
    if pack.type:
        pack_types.add(connection, pack_types.Key(pack.fleet_id, pack.type))
    if not (pack.type or pack.type_version):
        return pack
    pack_types.follow(connection, pack.id)
    return packs.hold(connection, pack)


def apply(connection: Connection, held: Pack, changed: Pack) -> Pack:
    """Store a change to a held pack, and have it recomputed if its estimates depend on that."""
    packs.update(connection, changed)
    changed = join_type(connection, changed)
    if _basis(changed) != _basis(held):
        rewinds.start_afresh(connection, held.id)
    return changed


def _basis(pack: Pack) -> tuple[object, ...]:
    return pack.spec, pack.chemistry, pack.model_digest, pack.is_provisional


def as_block(pack: Pack, block: int) -> Pack:
    """The pack with each enrolled cell taken as so many in series, of which only the total is known."""
    if block == pack.block:
        return pack
    cells = pack.spec.cells // pack.block * block
    return replace(pack, block=block, spec=pack.spec.model_copy(update={"cells": cells, "totals_only": cells > 1}))
