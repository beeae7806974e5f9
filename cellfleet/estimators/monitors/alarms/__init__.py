"""Alarms: what a pack's samples and estimates show to be wrong with it. See docs/reference/alerts.md."""
