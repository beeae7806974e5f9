"""Charge and health of every battery cell in a vehicle fleet."""

__version__ = "0.2.0"
