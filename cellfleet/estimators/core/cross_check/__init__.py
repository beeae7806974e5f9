"""Holds each row's current and voltages against each other and against the rows before."""
