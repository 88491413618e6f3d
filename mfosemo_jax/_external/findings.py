"""What is asked of a reading of a program's output, and what it found."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

PLAIN = "plain"


class Rule(NamedTuple):
    """What a problem file says about reading one output."""

    pattern: str | None = None
    unit: str | None = None
    decimal: str | None = None


class Reading(NamedTuple):
    """An output's value, or `None` if it is not clear, and the text in which it was found.

    Attributes:
        doubt: Why it is not clear, and what would settle it.
        label: The kind of line: the text around the name with its figures left out, or `PLAIN`.
        others: The last line of each other kind that could have been taken. Those of a lower rank have a label.
    """

    value: float | None
    source: str
    doubt: str = ""
    unit: str = ""
    label: str = ""
    others: tuple["Reading", ...] = ()


def faults(wanted: Sequence[str], readings: Mapping[str, Reading]) -> str:
    """What a text lacks, in words that follow "printed", and then a line for each doubt. Empty if it lacks nothing."""
    unread = [name for name in wanted if name not in readings or readings[name].value is None]
    lacking = [
        f"no number for {name!r} in the line {readings[name].source!r}" if name in readings else f"no {name!r}"
        for name in unread
    ]
    doubts = [f"\n{name}: {readings[name].doubt}" for name in unread if name in readings and readings[name].doubt]
    return f"{' and '.join(lacking)}.{''.join(doubts)}" if unread else ""


def setting(pattern: str) -> str:
    """A pattern as it is written in a problem file."""
    return "pattern = " + (json.dumps(pattern, ensure_ascii=False) if "'" in pattern else f"'{pattern}'")
