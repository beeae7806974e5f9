"""How packs of one type settle their chemistry together, and why a choice does not flip to and fro."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cellfleet.estimators.chemistries import CHEMISTRIES
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.store.chemistry_checks import Probabilities

_ODDS_TO_SWITCH = 3.0
_MOST_SURE = 0.99
_PLAUSIBLE = 0.2  # by its own data, for a pack to follow its siblings: a type may have been given by mistake
_IMPOSSIBLE = 1e-4  # no single pack counts for more than this against a chemistry
# These work at the same voltages, so one pack can be sure of the wrong one. Between the others it cannot.
_ALIKE: tuple[Chemistry, ...] = ("nmc", "nca", "lco", "lmo")


class Vote(NamedTuple):
    standing: Chemistry | None  # what the pack has now, if anything has been chosen
    own: Probabilities


def as_shown(probability: float) -> float:
    """Never certain: the truth may be a chemistry that has no model."""
    return min(round(probability, 2), _MOST_SURE)


def count(votes: Mapping[str, Vote]) -> dict[str, tuple[Chemistry, Probabilities]]:
    """Each pack's chemistry, and the probabilities behind it. One that cannot be like its siblings keeps to itself."""
    if not votes:
        return {}
    pooled = _pool([vote.own for vote in votes.values()])
    usual = Counter(vote.standing for vote in votes.values() if vote.standing).most_common(1)
    shared = _choose(pooled, usual[0][0] if usual else None)
    return {
        pack_id: (shared, pooled) if _may_be(vote.own, shared) else (_choose(vote.own, vote.standing), vote.own)
        for pack_id, vote in votes.items()
    }


def _may_be(own: Probabilities, chemistry: Chemistry) -> bool:
    return sum(own.get(name, 0.0) for name in (_ALIKE if chemistry in _ALIKE else (chemistry,))) > _PLAUSIBLE


def _pool(each: Sequence[Probabilities]) -> Probabilities:
    """Siblings have the same cells, and so much the same misfit to any built-in model: n count as the root of n."""
    if len(each) == 1:
        return each[0]
    log_odds = {}
    for name in sorted({name for own in each for name in own}):
        prior = math.log(CHEMISTRIES[name].share)
        said = sum(math.log(max(own.get(name, 0.0), _IMPOSSIBLE)) - prior for own in each)
        log_odds[name] = prior + said / math.sqrt(len(each))
    odds = {name: math.exp(value - max(log_odds.values())) for name, value in log_odds.items()}
    return {name: round(value / sum(odds.values()), 3) for name, value in odds.items()}


def _choose(probabilities: Probabilities, standing: Chemistry | None) -> Chemistry:
    best = max(probabilities, key=lambda name: probabilities[name])
    return standing if standing and probabilities[best] < _ODDS_TO_SWITCH * probabilities.get(standing, 0) else best
