"""Times as users see them."""

from datetime import UTC, datetime, timedelta

from cellfleet.store.database import to_ms

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(time_s: float) -> datetime:
    return _EPOCH + timedelta(milliseconds=to_ms(time_s))
