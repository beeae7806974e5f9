"""Choosing cells for a second life: evidence, grades, forecasts and matched sets. See docs/methods/reuse.md."""
