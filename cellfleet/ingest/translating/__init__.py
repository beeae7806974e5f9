"""Turns the messages of devices that send no times into frames, as they arrive. One process does this for all."""
