"""Episodes: the stretches of time for which an alarm stood, and how they map onto those known before."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pydantic import ValidationError

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.monitors.alarms.kinds import RESET_EVENT, SEVERITIES, Alarm, Finding, Kind

# Late data or other settings can move a short episode a little, and it is still the same one.
_SLACK_S = 600.0


@dataclass(frozen=True, slots=True)
class Episode:
    kind: Kind
    channel: int
    started_s: float
    ended_s: float | None
    finding: Finding  # the latest of the highest severity

    @property
    def rank(self) -> int:
        return SEVERITIES.index(self.finding.severity)

    def touches(self, other: "Episode") -> bool:
        """Whether both are of one alarm, at about the same time."""
        return (self.kind, self.channel) == (other.kind, other.channel) and all(
            first.ended_s is None or second.started_s <= first.ended_s + _SLACK_S
            for first, second in ((self, other), (other, self))
        )


def episodes_of(events: Iterable[Event]) -> list[Episode]:
    """Follow a pack's alarm and reset events, in time order. Malformed ones are skipped."""
    found, standing = list[Episode](), dict[tuple[Kind, int], int]()
    for event in events:
        if event.kind == RESET_EVENT:
            for place in standing.values():
                found[place] = replace(found[place], ended_s=event.time_s)
            standing.clear()
            continue
        try:
            alarm = Alarm.model_validate(event.data)
        except ValidationError:
            continue
        key, since_s = (alarm.kind, alarm.channel), min(round(alarm.since_s, 3), event.time_s)
        if key not in standing:
            if alarm.finding:
                standing[key] = len(found)
                found.append(Episode(*key, max(since_s, 0.0), None, alarm.finding))
            continue
        episode = found[standing[key]]
        if alarm.finding is None:
            found[standing.pop(key)] = replace(episode, ended_s=max(since_s, episode.started_s))
        elif SEVERITIES.index(alarm.finding.severity) >= episode.rank:
            found[standing[key]] = replace(episode, finding=alarm.finding)
    return found


def pair(found: Sequence[Episode], known: Sequence[Episode], seen_s: float) -> dict[int, int]:
    """Which of the known episodes each found one is, by their places. The known go up to `seen_s`."""
    pairs, left = dict[int, int](), dict(enumerate(known))

    def take(index: int, candidates: Iterable[int | None]) -> None:
        for place in candidates if index not in pairs else ():
            if place in left and left[place].touches(found[index]):
                pairs[index] = place
                del left[place]
                return

    # What was open and still is stays one alert, however its past has been split or joined.
    for index, episode in enumerate(found):
        if episode.ended_s is None and episode.started_s <= seen_s:
            take(index, [place for place in left if left[place].ended_s is None])
    by_start = {(episode.kind, episode.channel, episode.started_s): place for place, episode in left.items()}
    for index, episode in enumerate(found):
        take(index, [by_start.get((episode.kind, episode.channel, episode.started_s))])
    for index in range(len(found)):
        take(index, left)
    return pairs
