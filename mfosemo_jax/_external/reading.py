"""Finds a program's results among whatever else it prints."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

# Fortran writes 1.5D+00, and drops the letter from an exponent of three digits: 1.5-100.
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+\.?\d*|\.\d+))(?:[edq](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{3}(?!\d)))?"
    r"|[-+]?(?:nan|inf(?:inity)?)(?![a-z])",
    re.IGNORECASE | re.ASCII,
)
_MORE_DIGITS = re.compile(r"[.,:/_'’+-]\d|\.?#|x[0-9a-f]|[edq][-+]?$", re.IGNORECASE)  # 1,5  1/2  1.#QNAN  0x1F  1e
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]")
_UNIT = r"(?:[ \t]*(?:\([^()\n]{0,30}\)|\[[^\[\]\n]{0,30}\]))?"
_OBJECT = re.compile(r'\{\s*"')


class Reading(NamedTuple):
    """An output's value, or `None` if what stands there is not a number, and the text in which it was found."""

    value: float | None
    source: str


class _Find(NamedTuple):
    """The greatest is the one to take: a line of results alone beats a name inside a phrase, then the last wins."""

    alone: bool
    position: int
    reading: Reading


def number(word: str) -> float | None:
    """A number as programs print it, or `None`."""
    found = _NUMBER.fullmatch(word.strip())
    return found and _value(found)


def read_values(text: str, names: Sequence[str], patterns: Mapping[str, str] | None = None) -> dict[str, Reading]:
    """Read `name = value` lines or a JSON object or, where no name occurs at all, the last plain numbers.

    An output that has one of the `patterns` is read by that regular expression alone. One that is absent from the
    text is absent from the result.
    """
    text = re.sub(r"\r\n?", "\n", _COLOURS.sub("", text).lstrip("\ufeff").replace("−", "-"))
    patterns, readings = patterns or {}, {}
    for name in names:
        if name in patterns and (matches := list(re.finditer(patterns[name], text, re.MULTILINE))):
            readings[name] = Reading(_leading(matches[-1][1] or ""), _line(text, matches[-1].start(1)))
    wanted = [name for name in names if name not in patterns]
    best: dict[str, _Find] = {}
    rest, objects = _take_objects(text, wanted)
    for name, find in (*objects, *_assignments(rest, wanted, names)):
        if name not in best or find[:2] > best[name][:2]:
            best[name] = find
    if not best and len(wanted) == len(names):
        return dict(zip(names, _plain(text, len(names)), strict=False))
    return readings | {name: find.reading for name, find in best.items()}


def _value(found: re.Match[str]) -> float:
    return float(f"{found['digits']}e{found['power'] or found['bare'] or 0}" if found["digits"] else found[0])


def _leading(text: str) -> float | None:
    """The number that the text begins with. A unit may follow it."""
    text = text.strip().lstrip("\"'")
    found = _NUMBER.match(text)
    return None if found is None or _MORE_DIGITS.match(text, found.end()) else _value(found)


def _line(text: str, position: int) -> str:
    start = max(text.rfind("\n", 0, position) + 1, position - 100)
    return text[start : position + 100].partition("\n")[0].strip()


def _take_objects(text: str, names: Sequence[str]) -> tuple[str, list[tuple[str, _Find]]]:
    """The values in JSON objects, and the text with those objects blanked out, so that their parts are not read."""
    decoder, finds, kept, done = json.JSONDecoder(parse_int=float), [], [], 0
    for opening in _OBJECT.finditer(text):
        if (start := opening.start()) < done:
            continue
        try:
            fields, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            continue
        if present := [name for name in names if name in fields]:
            for name in present:
                source = json.dumps({name: fields[name]}, ensure_ascii=False)[:200]
                finds.append((name, _Find(True, start, Reading(_from_json(fields[name]), source))))
            kept += [text[done:start], " " * (end - start)]
            done = end
    return "".join([*kept, text[done:]]), finds


def _from_json(value: Any) -> float | None:
    if isinstance(value, str):
        return number(value)
    return math.nan if value is None else value if isinstance(value, float) else None


def _assignments(text: str, wanted: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str, _Find]]:
    folded = {name.casefold(): name for name in names}
    any_case = len(folded) == len(names)
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(
        rf"(?<![\w.])({longest_first})[\"']?{_UNIT}[ \t]*([=:])(?=[ \t]*(.{{0,80}}))", re.IGNORECASE if any_case else 0
    )
    for found in pattern.finditer(text):
        name, value = folded.get(found[1].casefold(), "") if any_case else found[1], _leading(found[3])
        # "mass: converged" is chatter, but "mass = ?" and the stars of an overflow are a result that went wrong.
        if name in wanted and (value is not None or found[2] == "=" or re.match(r"[-+]?[\d*]", found[3])):
            before = text[max(found.start() - 1000, 0) : found.start()].rpartition("\n")[2].strip(" \t\"'{")
            alone = not before or (pattern.match(before) is not None and not before[-1].isalpha())
            yield name, _Find(alone, found.start(), Reading(value, _line(text, found.start())))


def _plain(text: str, count: int) -> list[Reading]:
    """The last line of numbers, or the last run of such lines, if it holds one for each output."""
    block: list[list[Reading]] = []
    for line in reversed(text.split("\n")):
        words = re.split(r"\s*[,;]\s*|\s+", line.strip().strip("[]()").strip(" ,;"))
        if all(number(word) is not None or re.fullmatch(r"\*+|null", word) for word in words) and re.search(
            r"\w", line
        ):
            block.insert(
                0, [Reading(math.nan if word == "null" else number(word), line.strip()[:200]) for word in words]
            )
        elif block:
            break
    candidates = [block[-1], [reading for line in block for reading in line]] if block else []
    return next((readings for readings in candidates if len(readings) == count), [])
