"""Charge and health of every battery cell in a vehicle fleet."""
