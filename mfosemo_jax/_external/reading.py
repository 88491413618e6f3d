"""Finds a program's results among whatever else it prints. Where two readings are possible, it takes neither."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mfosemo_jax._external import numerals, plain
from mfosemo_jax._external.findings import Reading, Rule, setting
from mfosemo_jax._external.numerals import Numeral

_COLOURS = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]")
_BRACKET = r"(?:[ \t]*(?:\([^()\n]{0,30}\)|\[[^\[\]\n]{0,30}\]))?"
_LAST_BRACKET = re.compile(r"[(\[]([^\s()\[\]]{1,30})[)\]][ \t]*[=:]$")
_OBJECT = re.compile(r'\{\s*"')
_FIGURES = re.compile(r"[-+]?\d[\d.]*(?:[eEdD][-+]?\d+)?")
_FINAL = re.compile(r"[\W\d]*(?:(?:final|results?)\b\W*)+", re.IGNORECASE)
_GIVEN = re.compile(r"\b(?:allow|admiss|permi|limit|target|required|initial|expected|tolerance|threshold)", re.I)
_GAVE_UP = re.compile(r"\b(?:diverged|aborted|(?:not|failed to) converged?)\b(?![\"']?\s*[=:])", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[^\w\s]{0,3} ?(?:\d|\*|nan\b|inf(?:inity)?\b)", re.IGNORECASE)
_LONGEST = 1000  # characters that are read on either side of a name


class _Find(NamedTuple):
    """A place where an output is named.

    Attributes:
        alone: Nothing qualifies the name.
        given: What qualifies it is a word such as "allowable".
        lead: The line up to the value, or the name in a JSON object.
    """

    position: int
    alone: bool
    given: bool
    label: str
    lead: str
    rest: Any
    source: str


def decode(data: bytes) -> str:
    """A program's output as text."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", errors="replace")


def read_values(text: str, names: Sequence[str], rules: Mapping[str, Rule] | None = None) -> dict[str, Reading]:
    """Read `name = value` lines or a JSON object or, where no name has a value, plain numbers.

    An output with a pattern is read by that alone. One that is absent from the text is absent from the result.
    """
    text = re.sub(r"\r\n?", "\n", _COLOURS.sub("", text).lstrip("\ufeff").replace("−", "-"))
    text = re.sub("\u00a0(?:(?<!\\d.)|(?!\\d))", " ", text)  # between digits it groups them
    rule = {name: (rules or {}).get(name, Rule()) for name in names}
    wanted = [name for name in names if rule[name].pattern is None]
    readings = {name: found for name in names if name not in wanted and (found := _by_pattern(text, rule[name]))}
    finds: dict[str, list[_Find]] = {}
    rest, objects = _take_objects(text, wanted)
    for name, find in (*objects, *_assignments(rest, wanted, names)):
        finds.setdefault(name, []).append(find)
    if not finds and len(wanted) == len(names):
        return plain.read(text, rule)
    return readings | {
        name: _choose(sorted(found, key=lambda f: f.position), rule[name], text) for name, found in finds.items()
    }


def _lead_pattern(lead: str) -> str:
    """An expression for the lines that begin like this one, whatever their figures."""
    parts = (r"\s*".join(map(re.escape, part.split())) for part in _FIGURES.split(lead))
    return r"^\s*" + r"\s*[-+.\deEdD]+\s*".join(parts) + r"\s*"


def _reading(numeral: Numeral, source: str, lead: str, label: str = "") -> Reading:
    ways = [f"{case}, give {setting(_lead_pattern(lead) + group)}." for case, group in numeral.groups]
    doubt = " ".join([f"{numeral.doubt}.", *ways, numeral.key]).strip() if numeral.doubt else ""
    return Reading(numeral.value, source, doubt, numeral.unit, label)


def _line(text: str, position: int) -> str:
    return (_before(text, position)[-100:] + _after(text, position)[:100]).strip()


def _before(text: str, position: int) -> str:
    return text[max(position - _LONGEST, 0) : position].rpartition("\n")[2]


def _after(text: str, position: int) -> str:
    return text[position : position + _LONGEST].partition("\n")[0]


def _label(text: str) -> str:
    return " ".join(_FIGURES.sub("#", text).casefold().split())


def _by_pattern(text: str, rule: Rule) -> Reading | None:
    """The last match. A pattern that cuts a number in two has not found it."""
    matches = [match for match in re.finditer(rule.pattern or "", text, re.MULTILINE) if match[1] is not None]
    if not matches:
        return None
    match = matches[-1]
    enclosed, end = match[1].strip(), match.end(1)
    start = match.start(1) + match[1].index(enclosed)
    lead, after = _before(text, start), _after(text, end)
    numeral = numerals.leading(enclosed, rule.unit, rule.decimal, enclosed=True)
    sign_lost = re.search(r"(?<![\w-])-$", lead) and "-(" not in match.re.pattern
    cut = enclosed[:1] not in "+-" and (sign_lost or re.search(r"\d\.?$|\d[eE][-+]?$|(?<![\w.])\.$", lead))
    # Where the pattern is silent on what follows, that may still change the number, unless it is the next column.
    thousands = re.fullmatch(r"[-+]?\d{1,3} \d{3}\D?", enclosed + after[:5])
    next_column = re.match(r"\s+[-+]?\.?\d|[-+]" + r"|,\S" * ("." in enclosed), after) and not thousands
    if numeral.value is not None and (cut or numerals.span(text, start) > end):
        whole = (("For all of it", r"(\S+)"),)
        lead = re.sub(r"[-+.\deE]*$", "", lead) if cut else lead
        numeral = Numeral(None, doubt=f"the pattern takes only {enclosed!r} of the number", groups=whole)
    elif match.end() == end and not next_column and " " not in enclosed:
        numeral = numerals.leading(_after(text, start), rule.unit, rule.decimal)
    kinds = {_label(_before(text, other.start(1))): other.start(1) for other in matches}
    others = tuple(Reading(None, _line(text, position)) for position in kinds.values() if position != match.start(1))
    return _reading(numeral, _line(text, start), lead)._replace(others=others)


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
            parent = re.search(r'"[^"]*"\s*:\s*$', text[max(start - 100, 0) : start])
            label = parent[0].strip() if parent else ""
            for name in present:
                source = f"{label} {json.dumps({name: fields[name]}, ensure_ascii=False)[:200]}".strip()
                rest = "null" if fields[name] is None else fields[name]
                finds.append((name, _Find(start, not parent, bool(_GIVEN.search(label)), label, name, rest, source)))
            kept += [text[done:start], " " * (end - start)]
            done = end
    return "".join([*kept, text[done:]]), finds


def _assignments(text: str, wanted: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str, _Find]]:
    folded = {name.casefold(): name for name in names}
    any_case = len(folded) == len(names)
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])({longest_first})[\"']?({_BRACKET})[ \t]*([=:])", re.I if any_case else 0)
    for found in pattern.finditer(text):
        name, rest = folded.get(found[1].casefold(), "") if any_case else found[1], _after(text, found.end()).strip()
        # "mass: converged" is chatter, but "mass = ?" and the stars of an overflow are a result that went wrong.
        if name in wanted and (found[3] == "=" or _LIKE_A_NUMBER.match(rest)):
            lead = _before(text, found.start())
            before = lead.strip(" \t\"'{")
            bare = before[final.end() :] if (final := _FINAL.match(before)) else before
            alone = not bare or (pattern.match(bare) is not None and not bare[-1].isalpha())
            remark = re.match(r"[^,;=(]*\(([^()\d]*)\)", rest)
            given = _GIVEN.search(f"{re.split('[,;=0-9]', before)[-1]} {found[2]} {remark[1] if remark else ''}")
            label = _label(f"{before} {name}{found[2]}{' given' * bool(given)}")
            source = (lead[-100:] + found[0] + _after(text, found.end())[:100]).strip()
            yield name, _Find(found.start(), alone and not given, bool(given), label, lead + found[0], rest, source)


def _choose(finds: list[_Find], rule: Rule, text: str) -> Reading:
    """The last line in which the name stands alone, or else the last of all if they are of one kind."""

    def read(find: _Find) -> Reading:
        if not isinstance(find.rest, str):
            return Reading(find.rest if isinstance(find.rest, float) else None, find.source, label=find.label)
        numeral = numerals.leading(find.rest, rule.unit, rule.decimal)
        if (bracket := _LAST_BRACKET.search(find.lead)) and numeral.value is not None and not numeral.unit:
            numeral = numerals.in_unit(numeral.value, bracket[1], rule.unit)
        return _reading(numeral, find.source, find.lead, find.label)

    def kind(find: _Find) -> tuple[str, str]:
        unit = re.match(r"[-+.\deE]+\s*([^\W\d]+)", find.rest) if isinstance(find.rest, str) else None
        return find.label, unit[1] if unit else ""

    kinds = [(find, read(find)) for find in sorted({kind(find): find for find in finds}.values(), key=lambda f: f[0])]
    alone = [(find, reading) for find, reading in kinds if find.alone]
    *earlier, (last, taken) = alone or kinds
    differing = [(find, other) for find, other in earlier if other.value != taken.value]
    rivals = [(find, other) for find, other in differing if _rivals(find, other, last, taken)]
    others = (
        other if not find.alone or _outranks(last, find) else other._replace(label="")
        for find, other in kinds
        if find is not last
    )
    taken = taken._replace(others=tuple(others))
    gave_up = _GAVE_UP.search(text, last.position)
    if not (rivals or last.given or gave_up):
        return taken
    ways = [
        f"For {find.source!r}, give {setting(_own_pattern(find, reading))}."
        for find, reading in [*rivals[-4:], (last, taken)]
    ]
    doubt = "several lines could be meant." if rivals else "this looks like a given value, not a result."
    doubt = f"{_line(text, gave_up.start())!r} follows it." if gave_up else doubt
    return taken._replace(value=None, doubt=" ".join([doubt, *ways]))


def _rivals(find: _Find, other: Reading, last: _Find, taken: Reading) -> bool:
    """Whether an earlier line is another quantity than the last, and not just an earlier value of it."""
    if other.unit and taken.unit and other.unit != taken.unit:
        return True
    if not last.alone:
        return find.label != last.label
    brackets = {found[0] for each in (find, last) if (found := re.search(r"[(\[][^(\[]*[)\]]$", each.label))}
    return len(brackets) > 1 or _outranks(find, last)


def _outranks(find: _Find, other: _Find) -> bool:
    return bool(_FINAL.match(find.label) and not _FINAL.match(other.label))


def _own_pattern(find: _Find, reading: Reading) -> str:
    if not find.lead.endswith(("=", ":")):
        return rf'{re.escape(find.label)}\s*\{{[^{{}}]*"{re.escape(find.lead)}"\s*:\s*"?([^\s,"}}]+)'
    with_unit = reading.unit and reading.unit in find.rest
    return _lead_pattern(find.lead) + (rf"([-+.\deE]+)\s*{re.escape(reading.unit)}\b" if with_unit else r"([^\s,;]+)")
