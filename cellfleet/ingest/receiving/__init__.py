"""From the broker or an upload to stored frames."""
