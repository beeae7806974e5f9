"""From stored frames to estimates and alerts."""
