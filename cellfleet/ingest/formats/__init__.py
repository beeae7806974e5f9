"""The forms in which telemetry arrives. Nothing here knows the database."""
