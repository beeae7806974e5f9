"""A limit on how fast each of many senders may go."""

import time
from collections.abc import Hashable

_MOST_SENDERS = 200_000


class RateLimit:
    """A token bucket for each sender: `burst` at once, and `per_s` from then on."""

    def __init__(self, per_s: float, burst: float) -> None:
        self.per_s, self.burst = per_s, burst
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def allow(self, sender: Hashable) -> bool:
        now_s = time.monotonic()
        if len(self._buckets) > _MOST_SENDERS:
            self._buckets.clear()
        tokens, counted_s = self._buckets.get(sender, (self.burst, now_s))
        tokens = min(self.burst, tokens + (now_s - counted_s) * self.per_s)
        allowed = tokens >= 1
        self._buckets[sender] = tokens - allowed, now_s
        return allowed
