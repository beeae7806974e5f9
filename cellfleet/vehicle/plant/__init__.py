"""Simulated batteries that know the truth. They share no equations with the estimators."""

from cellfleet.vehicle.plant.faults import Fault
from cellfleet.vehicle.plant.laboratory import characterise
from cellfleet.vehicle.plant.lead_acid import BatteryDesign, StarterBattery
from cellfleet.vehicle.plant.lithium import LithiumPack, PackDesign, Sensors
from cellfleet.vehicle.plant.recording import Recording, join
from cellfleet.vehicle.plant.routine import Routine, live
from cellfleet.vehicle.plant.surroundings import Climate

__all__ = [
    "BatteryDesign",
    "Climate",
    "Fault",
    "LithiumPack",
    "PackDesign",
    "Recording",
    "Routine",
    "Sensors",
    "StarterBattery",
    "characterise",
    "join",
    "live",
]
