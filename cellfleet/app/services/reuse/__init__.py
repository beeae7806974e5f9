"""Reuse across a fleet: the services behind its routes."""
