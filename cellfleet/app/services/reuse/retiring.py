"""Taking a pack out of service, which puts its cells in stock."""

from sqlalchemy import Connection

from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.services.reuse import lots
from cellfleet.store import cell_evidence, packs, placements, retirements
from cellfleet.store.packs import Pack
from cellfleet.store.retirements import Retirement


def retire(connection: Connection, pack: Pack, retirement: Retirement) -> None:
    placements.hold_all(connection)
    pack = packs.hold(connection, pack)
    if not (pack.spec.totals_only or cell_evidence.read(connection, [pack.id])):
        # A pack that never sent anything still has cells to test.
        cell_evidence.put(connection, [lots.without_evidence(connection, pack)])
    cell_evidence.touch(connection, pack.id)
    retirements.put(connection, retirement)


def bring_back(connection: Connection, pack: Pack) -> None:
    placements.hold_all(connection)
    if not retirements.of_packs(connection, [pack.id]):
        raise NotFoundError(f"retirement of pack {pack.id}")
    for stay in placements.in_pack(connection, pack):
        if stay.until_ms:
            raise ConflictError(f"cell {stay.cell} of pack {pack.id} has gone into another pack")
        if stay.set_id:
            raise ConflictError(f"cell {stay.cell} of pack {pack.id} is kept for a saved set; break that up first")
    cell_evidence.touch(connection, packs.hold(connection, pack).id)
    retirements.delete(connection, pack.id)
