"""The one reader of log files."""

from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.reader import read_log, stream_log

__all__ = ["LogOptions", "read_log", "stream_log"]
