"""A message for people, and its form in e-mail, Slack and Teams. Whatever a user named stays text in each."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from jinja2 import StrictUndefined, Template

Tone: TypeAlias = Literal["critical", "warning", "good", "neutral"]

_SLACK_HEADER, _SLACK_SECTION = 150, 3000  # characters; it refuses a message with more
_SLACK_MARKS = {"critical": "🔴 ", "warning": "🟠 ", "good": "🟢 ", "neutral": ""}
_TEAMS_COLOURS = {"critical": "Attention", "warning": "Warning", "good": "Good", "neutral": "Default"}
_MAIL_COLOURS = {"critical": "#bf2130", "warning": "#975400", "good": "#0b7352", "neutral": "#14212b"}


class Link(NamedTuple):
    text: str
    url: str


class Section(NamedTuple):
    heading: str
    lines: Sequence[str]
    link: Link | None = None
    tone: Tone = "neutral"


class Notice(NamedTuple):
    title: str
    sections: Sequence[Section]
    footer: str = ""


def as_text(notice: Notice) -> str:
    parts = [
        "\n".join([section.heading, *section.lines, *([": ".join(section.link)] if section.link else [])])
        for section in notice.sections
    ]
    return "\n\n".join([*parts, notice.footer]).strip() + "\n"


def as_html(notice: Notice) -> str:
    return _mail_template().render(notice=notice, colours=_MAIL_COLOURS)


@cache
def _mail_template() -> Template:
    source = Path(__file__).with_name("mail.html").read_text(encoding="utf-8")
    template: Template = Template(source, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return template


def for_slack(notice: Notice) -> dict[str, Any]:
    """Block Kit, for an incoming webhook."""

    def plain(text: str, most: int = _SLACK_SECTION) -> dict[str, Any]:
        return {"type": "plain_text", "text": text if len(text) <= most else f"{text[: most - 1]}…", "emoji": False}

    blocks: list[dict[str, Any]] = []
    for section in notice.sections:
        blocks.append({"type": "header", "text": plain(_SLACK_MARKS[section.tone] + section.heading, _SLACK_HEADER)})
        if section.lines:
            blocks.append({"type": "section", "text": plain("\n".join(section.lines))})
        if section.link:
            link = f"<{_slack_escaped(section.link.url)}|{_slack_escaped(section.link.text)}>"
            blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": link, "verbatim": True}})
    if notice.footer:
        blocks.append({"type": "context", "elements": [plain(notice.footer)]})
    return {"text": _slack_escaped(notice.title), "mrkdwn": False, "unfurl_links": False, "blocks": blocks}


def _slack_escaped(text: str) -> str:
    """A vehicle named <!channel> would otherwise ring everyone."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def for_teams(notice: Notice) -> dict[str, Any]:
    """An Adaptive Card, for a workflow's webhook. A TextBlock would read names as Markdown, and a TextRun does not."""

    def line(text: str, spacing: str = "Small", **look: object) -> dict[str, Any]:
        return {"type": "RichTextBlock", "spacing": spacing, "inlines": [{"type": "TextRun", "text": text, **look}]}

    body = []
    for section in notice.sections:
        body.append(line(section.heading, "Large", weight="Bolder", size="Medium", color=_TEAMS_COLOURS[section.tone]))
        body += map(line, section.lines)
        if section.link:
            opening = {"type": "Action.OpenUrl", "title": section.link.text, "url": section.link.url}
            body.append({"type": "ActionSet", "actions": [opening]})
    if notice.footer:
        body.append(line(notice.footer, "Large", isSubtle=True, size="Small"))
    card = {"type": "AdaptiveCard", "version": "1.4", "body": body, "msteams": {"width": "Full"}}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return {"type": "message", "summary": notice.title, "attachments": [attachment]}
