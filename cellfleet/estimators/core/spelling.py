"""Telling a slip in a name from a name that is simply not ours."""

from collections.abc import Iterable
from difflib import SequenceMatcher

_ALIKE = 0.8  # one letter wrong in five
_SHORTEST_STEM = 4


def meant(name: str, known: Iterable[str]) -> str | None:
    """The known name that an unknown one was probably meant to be, if any."""
    plain = name[:100].lower().replace("-", "_")
    likeness, nearest = max(((_likeness(plain, right), right) for right in known), default=(0.0, None))
    return nearest if likeness >= _ALIKE else None


def _likeness(name: str, right: str) -> float:
    """A word that is cut short, lacks its unit or has `_id` added is as near as a slip of one letter: `temp_c`."""
    (stem, _, unit), (right_stem, _, right_unit) = name.partition("_"), right.partition("_")
    is_short = len(stem) >= _SHORTEST_STEM and right_stem.startswith(stem.removesuffix("s"))
    is_same_word = (is_short and len(right_unit) == 1 and unit in ("", right_unit)) or name == f"{right}_id"
    return max(SequenceMatcher(None, name, right).ratio(), _ALIKE * is_same_word)
