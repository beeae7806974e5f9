"""What alerts and tests say to people."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from cellfleet.app.services.webhooks.notices import Link, Notice, Section, Tone
from cellfleet.store.alerts import Alert, level
from cellfleet.store.database import Record

MOST_TOLD = 8  # Teams takes 28 kB, and Slack 50 blocks

_TITLES = {
    "silent": "Silent vehicle",
    "self_discharge": "Self-discharge",
    "sense_wire": "Sense-wire fault",
}
_TONES: dict[str, Tone] = {"critical": "critical", "warning": "warning", "info": "neutral"}
_WANTED = {1: "every alert", 2: "warnings and critical alerts", 3: "critical alerts"}


class Reader(NamedTuple):
    zone: ZoneInfo
    site: str | None

    def link(self, text: str, path: str) -> Link | None:
        return Link(text, self.site + path) if self.site else None

    def day(self, time: datetime) -> str:
        return f"{time.astimezone(self.zone):%-d %b %Y}"

    def moment(self, time: datetime) -> str:
        return f"{time.astimezone(self.zone):%-d %b %Y, %H:%M %Z}"


class Story(NamedTuple):
    """An alert as it now stands, and the changes of it that the reader has not been told."""

    alert: Alert
    changes: frozenset[str]

    @property
    def is_open(self) -> bool:
        return self.alert.ended_at is None and not self.alert.withdrawn


def stories(messages: Sequence[tuple[str, Alert]]) -> list[Story]:
    """One for each alert of these (change, alert), those that matter most first."""
    by_id: dict[int, Story] = {}
    for change, alert in sorted(messages, key=lambda message: message[1].revision):
        by_id[alert.id] = Story(alert, (by_id[alert.id].changes if alert.id in by_id else frozenset()) | {change})
    return sorted(by_id.values(), key=lambda story: (not story.is_open, -level(story.alert.severity), story.alert.id))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith((".", "!", "?")))


def fleets_in_words(fleets: Sequence[str] | None) -> str:
    if fleets is None:
        return "all fleets"
    return f"fleet{'s' * (len(fleets) > 1)} {', '.join(fleets)}" if len(fleets) <= 3 else count(len(fleets), "fleet")


def alerts_notice(told: Sequence[Story], pack_names: Mapping[str, str | None], reader: Reader) -> Notice:
    sections = [_section(story, pack_names.get(story.alert.pack), reader) for story in told[:MOST_TOLD]]
    title = sections[0].heading + (f", and {count(len(told) - 1, 'more alert')}" if len(told) > 1 else "")
    if rest := told[MOST_TOLD:]:
        standing = [story.alert.severity for story in rest if story.is_open]
        line = f"Still open among them: {len(standing):,}, of which {standing.count('critical'):,} critical."
        sections.append(Section(f"And {count(len(rest), 'more alert')}", [line], reader.link("All alerts", "/alerts")))
    return Notice(title, sections, "Sent by cellfleet. An admin chooses who gets these, under Admin, Notifications.")


def _section(story: Story, pack_name: str | None, reader: Reader) -> Section:
    alert, is_news = story.alert, "alert.opened" in story.changes
    what = _TITLES.get(alert.kind, alert.kind.replace("_", " ").capitalize())
    where = f"Fleet {alert.fleet}, pack {alert.pack}" + (f", cell {alert.cell}" if alert.cell else "")
    began, tone = f"{where}. Began {reader.moment(alert.started_at)}", _TONES[alert.severity]
    lines = [sentence(alert.message), alert.advice, f"{began}."]
    if alert.withdrawn:
        state, tone = "False alarm", "good"
        lines = ["Later data, or corrected settings, show that this did not happen.", f"{where}."]
    elif alert.ended_at:
        # That a fire's readings have stopped is no good news to someone who never heard of it.
        state, tone = (f"{alert.severity.capitalize()}, now over", tone) if is_news else ("Over", "good")
        lines = [*lines[: 2 if is_news else 1], f"{began}, and ended {reader.moment(alert.ended_at)}."]
    else:
        state = alert.severity.capitalize() if is_news else f"Now {alert.severity}"
    heading = f"{state}: {what} – {alert.vehicle or pack_name or alert.pack}"
    return Section(heading, lines, reader.link("Open the pack", f"/packs/{alert.pack}"), tone)


def trial_notice(webhook: Record, reader: Reader) -> Notice:
    wanted = [_WANTED[webhook.min_severity]] * webhook.alerts
    wanted += [f"a summary each {webhook.digest_day.capitalize()}"] if webhook.digest_day else []
    lines = ["This is only a test: nothing is wrong."]
    lines += [f"You will get {', and '.join(wanted)} here, for {fleets_in_words(webhook.fleets)}."] * bool(wanted)
    return Notice("Test from cellfleet", [Section("It works", lines, reader.link("Open cellfleet", "/"), "good")])
