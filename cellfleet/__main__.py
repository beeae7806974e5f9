"""Lets `python -m cellfleet` stand in for the command, which is how `serve` starts its children."""

from cellfleet.app.cli import main

main()
