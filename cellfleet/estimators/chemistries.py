"""Cell models of every chemistry: the built-in ones, and reading a model file's text."""

from typing import Annotated, Literal, NamedTuple, TypeAlias

from pydantic import Field, TypeAdapter, ValidationError

from cellfleet.estimators import lead_acid, lithium
from cellfleet.estimators.core.contract import Estimator
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.health.estimator import LithiumEstimator

CellModel: TypeAlias = Annotated[lithium.LithiumModel | lead_acid.LeadAcidModel, Field(discriminator="chemistry")]


class Kind(NamedTuple):
    label: str
    share: float  # roughly, of the packs that are met; `auto` starts from it
    # Whose voltages it has, for the check of a wrong chemistry. A cell that is like no other has "none".
    family: Literal["nickel", "phosphate", "titanate", "sodium", "lead", "none"]


# A new lithium-like chemistry needs a row here, its name in `core/spec.py`, and a file in `lithium/builtin/`.
CHEMISTRIES: dict[Chemistry, Kind] = {
    "nmc": Kind("nickel manganese cobalt", 0.4, "nickel"),
    "nca": Kind("nickel cobalt aluminium", 0.1, "nickel"),
    "lfp": Kind("iron phosphate", 0.25, "phosphate"),
    "lco": Kind("cobalt oxide", 0.03, "nickel"),
    "lmo": Kind("manganese oxide", 0.05, "nickel"),
    "lto": Kind("lithium titanate", 0.01, "titanate"),
    "sodium-ion": Kind("sodium-ion", 0.01, "sodium"),
    "lead-acid": Kind("lead-acid", 0.15, "lead"),
}
BUILTIN_NAMES = tuple(CHEMISTRIES)
MAX_MODEL_BYTES = 1_000_000

_ADAPTER: TypeAdapter[CellModel] = TypeAdapter(CellModel)


def builtin_model(chemistry: Chemistry) -> CellModel:
    return lead_acid.builtin() if chemistry == "lead-acid" else lithium.builtin(chemistry)


def parse_model(text: str | bytes) -> CellModel:
    if len(text) > MAX_MODEL_BYTES:
        raise InputError(f"a cell model may take at most {MAX_MODEL_BYTES:,} bytes")
    try:
        return _ADAPTER.validate_json(text)
    except ValidationError as error:
        raise InputError(f"not a cell model: {describe(error)}") from None


def make_estimator(model: CellModel, spec: PackSpec) -> Estimator:
    if isinstance(model, lead_acid.LeadAcidModel):
        return lead_acid.LeadAcidEstimator(model, spec)
    return LithiumEstimator(model, spec)
