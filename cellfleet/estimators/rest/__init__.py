"""Finds rests in telemetry, and predicts the voltage that each would settle at."""

from cellfleet.estimators.rest.priors import RestPriors
from cellfleet.estimators.rest.tracking import RestTracker

__all__ = ["RestPriors", "RestTracker"]
