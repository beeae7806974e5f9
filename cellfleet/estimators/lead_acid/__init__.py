"""State of lead-acid batteries, from counted charge, voltage, rests and cranks."""

from cellfleet.estimators.lead_acid.estimator import LeadAcidEstimator
from cellfleet.estimators.lead_acid.model import LeadAcidModel, builtin

__all__ = ["LeadAcidEstimator", "LeadAcidModel", "builtin"]
