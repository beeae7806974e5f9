"""Cell models of every chemistry: the built-in ones, and reading a model file's text."""

from typing import Annotated, TypeAlias, get_args

from pydantic import Field, TypeAdapter, ValidationError

from cellfleet.estimators import lead_acid, lithium
from cellfleet.estimators.core.contract import Estimator
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.spec import Chemistry, PackSpec

CellModel: TypeAlias = Annotated[lithium.LithiumModel | lead_acid.LeadAcidModel, Field(discriminator="chemistry")]

BUILTIN_NAMES: tuple[Chemistry, ...] = get_args(Chemistry)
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
    return lithium.LithiumEstimator(model, spec)
