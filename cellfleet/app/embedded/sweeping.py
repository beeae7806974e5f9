"""Has a busy NATS remove delivered frames in bulk.

NATS waits for the disk once as it stores a frame, and again as it removes it, which halves the rate that it can take.
While frames come fast, a consumer that never reads keeps NATS from removing any. Every few seconds, all that every
real subscriber has acknowledged is then purged at once. A frame is still synced before its sender is answered.
"""

import time
from typing import Any

from cellfleet.app.embedded.nats_requests import HOLDER, NatsRequests

_EVERY_S = 5.0
_BUSY_PER_S = 200
_HOLDING = {
    "durable_name": HOLDER,
    "filter_subject": "$MQTT.msgs.cellfleet.v1.*.*.telemetry",
    "deliver_policy": "new",
    "ack_policy": "explicit",
}


class Sweeper:
    """For a single node. In a cluster, a list of consumers may leave out those of a node that is away."""

    def __init__(self) -> None:
        self._due_s = 0.0
        self._stored, self._done = 0, 0  # the stream's sequence numbers, as the last round found them

    def tend(self, nats: NatsRequests) -> None:
        if time.monotonic() < self._due_s:
            return
        self._due_s = time.monotonic() + _EVERY_S
        state = nats.of_messages("STREAM.INFO").get("state")
        if state is None:  # nothing has connected yet
            return
        listed = nats.of_messages("CONSUMER.LIST")
        subscribers = [each for each in listed["consumers"] if each["name"] != HOLDER]
        # Thousands of vehicles that subscribe at QoS 1 do not fit one list. They are left to NATS.
        is_whole = listed["total"] == len(listed["consumers"])
        done = _done_by_all(subscribers, min(self._stored, state["last_seq"])) if is_whole else 0
        is_held = "config" in nats.of_holder("INFO")
        is_busy = 0 < self._done < done - _BUSY_PER_S * _EVERY_S
        self._stored, self._done = state["last_seq"], done
        if is_held and done >= state["first_seq"] > 0:
            nats.of_messages("STREAM.PURGE", {"seq": done + 1})
        if is_busy and not is_held:
            nats.of_holder("CREATE", {"stream_name": "$MQTT_msgs", "config": _HOLDING})
        elif is_held and not is_busy:
            nats.of_holder("DELETE")


def _done_by_all(subscribers: list[dict[str, Any]], stored: int) -> int:
    """The last message up to which none is awaited. `stored` is from a round ago, so all have counted those."""
    behind = (each for each in subscribers if each["num_pending"] or each["num_ack_pending"])
    return min([stored, *(each["ack_floor"]["stream_seq"] for each in behind)])
