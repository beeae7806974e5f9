"""What a pack has to teach, and when a type's packs have enough that is new to be worth a study."""

from collections import Counter
from collections.abc import Mapping
from statistics import median_low
from typing import NamedTuple

from cellfleet.estimators.core.spec import Chemistry
from cellfleet.store.pack_types import RATING_TOLERANCE

MOST_TEACHERS = 48

_LEAST_SPAN = 0.1  # of the rating: less teaches nothing
_LOWER_V, _WIDER = 0.05, 0.1  # about a tenth of a cell's charge, either way
_MORE_PACKS, _MORE_SWINGS, _FEWER_SWINGS = 0.1, 2.0, 0.9


class Offer(NamedTuple):
    chemistry: Chemistry | None  # None: it has a model of its own, or none has been chosen
    rating_ah: float | None
    reading: str  # the settings by which its samples are read
    swings: int
    lowest_v: float
    widest_ah: float
    tests: str  # changes with them; empty without any


def teachers(offers: Mapping[str, Offer]) -> dict[str, Offer]:
    """The packs of the type's usual chemistry and rating that have been used."""
    used = {
        pack_id: offer
        for pack_id, offer in offers.items()
        if offer.chemistry not in (None, "lead-acid") and offer.widest_ah > _LEAST_SPAN * (offer.rating_ah or 0)
    }
    chemistry = next(iter(Counter(offer.chemistry for offer in used.values()).most_common(1)), [None])[0]
    alike = {pack_id: offer for pack_id, offer in used.items() if offer.chemistry == chemistry}
    if (usual_ah := rating_of(alike)) is None:
        return {}
    return {
        pack_id: offer
        for pack_id, offer in alike.items()
        if abs((offer.rating_ah or usual_ah) / usual_ah - 1) <= RATING_TOLERANCE
    }


def rating_of(offers: Mapping[str, Offer]) -> float | None:
    ratings = [offer.rating_ah for offer in offers.values() if offer.rating_ah]
    return median_low(ratings) if ratings else None


def best(offers: Mapping[str, Offer]) -> list[str]:
    """As many as one study takes: those with tests, and then those that have swung widest."""
    ranked = sorted(offers, key=lambda pack_id: (not offers[pack_id].tests, -offers[pack_id].widest_ah))
    return sorted(ranked[:MOST_TEACHERS])


def is_news(now: Mapping[str, Offer], before: Mapping[str, Offer]) -> bool:
    """Both are `teachers`."""
    if not (now and before):
        return bool(now)
    if has_new_tests(now, before) or is_corrected(now, before):
        return True
    if len(now.keys() - before.keys()) > _MORE_PACKS * len(before):
        return True
    if sum(offer.swings for offer in now.values()) >= _MORE_SWINGS * sum(offer.swings for offer in before.values()):
        return True
    # Going further than before is news only if few of the others have been there.
    lowest_v = sorted(offer.lowest_v for offer in before.values())[:3][-1]
    widest_ah = sorted(offer.widest_ah for offer in before.values())[-3:][0]
    wider_ah = _WIDER * (rating_of(now) or 0)
    return any(
        offer.lowest_v < min(lowest_v, before.get(pack_id, offer._replace(lowest_v=lowest_v)).lowest_v) - _LOWER_V
        or offer.widest_ah > max(widest_ah, before[pack_id].widest_ah if pack_id in before else 0) + wider_ah
        for pack_id, offer in now.items()
    )


def has_new_tests(now: Mapping[str, Offer], before: Mapping[str, Offer]) -> bool:
    return any(offer.tests != (before[pack_id].tests if pack_id in before else "") for pack_id, offer in now.items())


def is_corrected(now: Mapping[str, Offer], before: Mapping[str, Offer]) -> bool:
    """Whether some of what was studied has since been taken back, or is read differently."""
    return any(
        (new.chemistry, new.rating_ah, new.reading) != (old.chemistry, old.rating_ah, old.reading)
        or new.swings < _FEWER_SWINGS * old.swings
        for new, old in ((now[pack_id], before[pack_id]) for pack_id in now.keys() & before.keys())
    )
