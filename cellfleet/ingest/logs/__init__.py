"""The one reader of log files.

`sources` opens the file, `text` splits it into fields, `tables` finds the header, `mapping` picks the columns,
`parser` makes numbers of them, and `sorting` puts the rows in time order. `can` decodes logs of CAN frames.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.totals import cells_in_series

__all__ = ["Log", "LogOptions", "LogSummary", "cells_in_series", "naming", "open_log", "read_log", "stream_log"]

if TYPE_CHECKING:
    from cellfleet.ingest.logs.reader import Log, naming, open_log, read_log, stream_log
else:

    def __getattr__(name):
        """The reader needs polars, which a gateway that only takes these options does not have."""
        if name not in __all__:
            raise AttributeError(name)
        return getattr(import_module(f"{__name__}.reader"), name)
