"""Delivering alerts to the addresses that admins set. See docs/reference/notifications.md."""
