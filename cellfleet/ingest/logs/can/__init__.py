"""CAN frames, from a file or from a live bus.

`dbc` loads what the frames mean, `choice` picks the battery's signals from it, `decoder` reads them from frames,
and `assembly` makes rows of the readings. `files` gives the frames of a log, and `log` joins all that for the reader.
"""
