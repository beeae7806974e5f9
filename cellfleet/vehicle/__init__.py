"""The in-vehicle unit, the simulated pack and log replay."""
