"""What watches a pack beside its estimator: data quality, usage and alarms."""
