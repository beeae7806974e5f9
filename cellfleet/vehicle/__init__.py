"""The in-vehicle unit, and simulated vehicles to feed it."""

from cellfleet.estimators.core.samples import Capture, Samples
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.vehicle.unit import Status, Unit

__all__ = ["Broker", "Capture", "Samples", "Status", "Unit"]
