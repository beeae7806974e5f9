"""The simulation circuit of a lead-acid model, sized for one battery."""

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid import LeadAcidModel
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit


def circuit_of(model: CellModel, spec: PackSpec) -> Circuit:
    if not isinstance(model, LeadAcidModel):
        raise InputError(f"the simulation circuit is for lead-acid batteries, and the model is for {model.chemistry}")
    capacity_ah = (spec.capacity_ah or model.capacity_ah) * model.measured_capacity
    return Circuit(model.circuit, capacity_ah, model.blocks(spec))
