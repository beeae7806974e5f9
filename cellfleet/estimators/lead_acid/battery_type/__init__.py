"""Tells an ordinary lead-acid battery from a start-stop one by the first milliseconds of a load."""
