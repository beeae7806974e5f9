"""What made an estimate."""

from typing import NamedTuple

from cellfleet.estimators.core.contract import ESTIMATOR_VERSION
from cellfleet.store.packs import Pack

_DIGEST_DIGITS = 8


class Maker(NamedTuple):
    on_board: bool
    estimator: int | None = None
    model: str | None = None


VEHICLE = Maker(on_board=True)


def backend(pack: Pack) -> Maker:
    """An uploaded model can be replaced under its id, so the start of its digest goes with it."""
    name = pack.model_id or f"learned-{pack.type_version}"
    model = f"{name}@{pack.model_digest[:_DIGEST_DIGITS]}" if pack.model_digest else pack.chemistry
    return Maker(False, ESTIMATOR_VERSION, model)


def stored(on_board: bool, estimator: int | None, model: str | None) -> Maker:
    return VEHICLE if on_board else Maker(False, estimator, model)
