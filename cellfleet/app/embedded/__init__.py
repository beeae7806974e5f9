"""Postgres and the broker run as our own child processes, and the supervisor of all of them."""
