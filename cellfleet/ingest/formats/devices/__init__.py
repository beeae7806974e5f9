"""Devices' messages as samples. A `mapping` says where the readings are, and `presets` has one a source."""
