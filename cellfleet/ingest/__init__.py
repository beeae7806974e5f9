"""The frame format, log readers, the receiver and the worker."""
