"""Finds a program's results among whatever else it prints: in one of a few forms, or else not at all."""

import contextlib
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mfosemo_jax._external import numerals
from mfosemo_jax._external.numerals import NUMBER, Numeral

# A word of failure, but not as in "0 errors", "diverged = false" or "error = 1e-6".
_FAILURE = (
    r"(?i)\b(?=[acdefnsu])(?<!\bno )(?<!\b0 )(?<!without )"
    r"(?:diverg(?:e|ed|es|ence|ing)|abort\w*|fatal|fail(?:s|ed|ures?)?"
    r"|errors?(?![ \t=:]*[-+]?\d*(?:\.\d|\de))|(?:not|no|non|un)[ -]?converge\w*)\b"
    r"(?![\"']?\s*[=:]\s*(?:0|false|no|none|null)\s*(?:[,;}]|$))"
    r"|\b(?:converged|success)[\"']?\s*[=:]\s*(?:0|false|no)\b"
)
_GIVEN = re.compile(r"allow|admiss|permi|limit|target|required|initial|expected|tolerance|threshold")
_BRACKET = r"[ \t]*(?:[(\[]([^][()\n]{0,30})[])])?"
_ASSIGNED = re.compile(rf"[\w.]+[\"']?{_BRACKET}[ \t]*[=:][ \t]*[-+.\d][^\s,;]*(?:[ \t]+[^\s,;]+[ \t]*[,;])?")
_UP_TO_GROUP = re.compile(r"(?:\\.|\[(?:\\.|[^]])*]|\(\?(?!P<)|[^(\\[])*\((?:\?P<\w+>)?")
_DRESSING = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]|\\u([0-9a-ce-f][0-9a-f]{3})")  # a colour, or an escape of JSON's
_UNREADABLE = r"(?i:[-+]?(?:nan|inf(?:inity)?)(?![a-z]{3})|\*{2,}|\?+)|(?!)"
_WINDOW, _OVERLAP, _LONGEST, _KINDS = 2**22, 2**16, 1000, 20  # characters, thrice, and kinds of line kept for a name
_HABITS = "forms.jsonl"


class Rule(NamedTuple):
    """What a problem file says about reading one output."""

    pattern: str | None = None
    unit: str | None = None
    decimal: str | None = None
    success: str | None = None
    failure: str | None = None


class Reading(NamedTuple):
    """An output's value, or `None` if it is not clear, and the line in which it was found.

    Attributes:
        doubt: Why it is not clear, and what would settle it.
        form: The kind of line: the words around the name, or the place among plain numbers.
        lead, group: What precedes the value in its line, and the end of a pattern that would take it as it stands.
        others: The last line of each other kind that could have been taken.
    """

    value: float | None
    source: str
    doubt: str = ""
    unit: str = ""
    form: str = ""
    position: int = 0
    lead: str = ""
    group: str = ""
    others: tuple[str, ...] = ()


def read_values(log: BinaryIO, names: Sequence[str], rules: Mapping[str, Rule] | None = None) -> dict[str, Reading]:
    """Read patterns, `name = value` lines and JSON or, where no name has a value, a table or plain numbers.

    All of the log is searched, a window at a time. An output that it lacks is absent from the result.
    """
    rule = {name: (rules or {}).get(name, Rule()) for name in names}
    named = [name for name in names if rule[name].pattern is None]
    signs = {sign for own in rule.values() for sign in (own.success, _failure(own)) if sign}
    kinds, seen = {name: dict[str, Reading]() for name in names}, dict[str, tuple[int, str]]()
    own_names = "|".join(rf"\b{re.escape(name)}\b" for name in names)
    for offset, text, end in _windows(log):
        for name, reading in _finds(text, end, named, rule):
            kinds[name].pop(kind := f"{reading.form} {reading.unit}", None)
            kinds[name][kind] = reading._replace(position=offset + reading.position)
            if len(kinds[name]) > _KINDS:
                del kinds[name][next(kind for kind, old in kinds[name].items() if old.form != "final")]
        first = min((each.position - offset for own in kinds.values() for each in own.values()), default=0)
        for sign in signs:  # an output that is called "error" is no failure, and nor is what precedes every value
            pattern, start = (f"{sign}|{own_names}", max(first, 0)) if sign is _FAILURE else (sign, 0)
            for found in re.compile(pattern, re.MULTILINE).finditer(text, start):
                if found.start() < end and not re.fullmatch(own_names, found[0], re.IGNORECASE):
                    seen[sign] = offset + found.start(), _line(text, found.start())
    readings = {name: _chosen(list(found.values()), rule[name]) for name, found in kinds.items() if found}
    if not readings and len(named) == len(names):
        readings = _tabled(log, rule) or _plain(log, names)
    for name, reading in readings.items():
        position, line = seen.get(_failure(rule[name]), (-1, ""))
        if position > reading.position:
            doubt = f"{line!r} follows it. If that is no failure, say what is one, as in failure = 'FATAL'."
            readings[name] = reading._replace(value=None, doubt=doubt)
        elif (success := rule[name].success) and success not in seen:
            readings[name] = reading._replace(value=None, doubt=f"there is no line of success, {success!r}.")
    return readings


def faults(wanted: Sequence[str], readings: Mapping[str, Reading]) -> str:
    """What a text lacks, in words that follow "printed", and then a line for each doubt. Empty if it lacks nothing."""
    unread = [name for name in wanted if name not in readings or readings[name].value is None]
    lacking = [
        f"no number for {name!r} in the line {readings[name].source!r}" if name in readings else f"no {name!r}"
        for name in unread
    ]
    doubts = [f"\n{name}: {readings[name].doubt}" for name in unread if name in readings and readings[name].doubt]
    return f"{' and '.join(lacking)}.{''.join(doubts)}" if unread else ""


def as_before(readings: Mapping[str, Reading], trials: Path, program: str, *, learn: bool = True) -> dict[str, Reading]:
    """The readings, less those in another unit or another kind of line than the first that these `trials` had.

    One log cannot show that `1.2 s` stands where `950 ms` did, or that its line of final results is missing.
    """
    file, known, checked = trials / _HABITS, dict[tuple[str, ...], str](), dict(readings)
    for line in file.read_bytes().splitlines() if file.is_file() else ():
        with contextlib.suppress(ValueError, TypeError):  # a crash may have cut it short
            *key, first = json.loads(line)
            known.setdefault(tuple(key), first)
    for name, reading in readings.items():
        facts = {(name, "unit", ""): reading.unit} if reading.unit else {}
        for key, now in (facts | {(name, "kind of line", program): reading.form} if reading.value else {}).items():
            if known.get(key, now) != now:
                way = f'state unit = "{known[key]}"' if key[1] == "unit" else "give it a pattern"
                doubt = f"its {key[1]} is {now!r}, but was {known[key]!r} in earlier trials. Either {way}, or delete"
                checked[name] = reading._replace(value=None, doubt=f"{doubt} {file}.")
            elif key not in known and learn:
                with contextlib.suppress(OSError):
                    trials.mkdir(exist_ok=True)
                    with file.open("ab", buffering=0) as stream:  # in one piece, since other workers append too
                        stream.write(f"{json.dumps([*key, now])}\n".encode())
    return checked


def _failure(rule: Rule) -> str:
    return _FAILURE if rule.failure is None else rule.failure


def _windows(log: BinaryIO) -> Iterator[tuple[int, str, int]]:
    """Whole lines of the text, with their offset and the place from which the next window has them too."""
    log.seek(0)
    encoding, offset, text = json.detect_encoding(log.read(4)), 0, ""
    log.seek(0)
    stream = io.TextIOWrapper(log, encoding, errors="replace")
    try:
        while True:
            new = stream.read(_WINDOW) + stream.readline(_OVERLAP)
            text += _DRESSING.sub(lambda found: chr(int(found[1], 16)) if found[1] else "", new).replace("−", "-")
            end = len(text) if len(new) < _WINDOW else text.rfind("\n", 0, -_OVERLAP) + 1 or len(text) - _OVERLAP
            yield offset, text, end
            if len(new) < _WINDOW:
                return
            offset, text = offset + end, text[end:]
    finally:
        stream.detach()


def _lines(log: BinaryIO) -> Iterator[tuple[int, str]]:
    for offset, text, end in _windows(log):
        for found in re.compile(".*\n|.+").finditer(text, 0, end):
            yield offset + found.start(), found[0].strip()


def _before(text: str, position: int) -> str:
    return text[max(position - _LONGEST, 0) : position].rpartition("\n")[2]


def _after(text: str, position: int) -> str:
    return text[position : position + _LONGEST].partition("\n")[0]


def _line(text: str, position: int) -> str:
    return (_before(text, position)[-100:] + _after(text, position)[:100]).strip()


def _setting(lead: str, group: str) -> str:
    """The line of a problem file for a value after this `lead`, whatever its figures."""
    parts = (r"\s*".join(map(re.escape, part.split())) for part in re.split(r"[-+]?\d[\d.]*(?:[eEdD][-+]?\d+)?", lead))
    pattern = r"^\s*" + r"\s*[-+.\deEdD]+\s*".join(parts) + rf"\s*{group}"
    return "pattern = " + (json.dumps(pattern, ensure_ascii=False) if "'" in pattern else f"'{pattern}'")


def _reading(numeral: Numeral, text: str, position: int, form: str = "") -> Reading:
    """The reading of the value at a position."""
    lead, group = _before(text, position), numeral.group
    doubt = numeral.doubt and f"{numeral.doubt}. To take the number as it stands, give {_setting(lead, group)}."
    return Reading(numeral.value, _line(text, position), doubt, numeral.unit, form, position, lead, group)


def _finds(text: str, end: int, named: list[str], rules: Mapping[str, Rule]) -> Iterator[tuple[str, Reading]]:
    """Each place before `end` where an output is given a value, in order for each output."""
    for name, rule in rules.items():
        yield from ((name, found) for found in (_by_pattern(text, end, rule) if rule.pattern else ()))
    folded = {name.casefold(): name for name in rules}
    choices = "|".join(map(re.escape, sorted(rules, key=len, reverse=True)))
    flags, parents = re.IGNORECASE if len(folded) == len(rules) else 0, _json_parents(text)
    for found in re.compile(rf"(?<![\w.])({choices})[\"']?{_BRACKET}[ \t\xa0]*[=:]", flags).finditer(text, 0, end):
        if (name := folded.get(found[1].casefold(), "") if flags else found[1]) in named:
            lead, rest = _ASSIGNED.sub("", _before(text, found.start())), _after(text, found.end())
            remark = re.match(r"[^,;=(]*\(([^()\d]*)\)", rest)
            words = re.findall(r"[^\W\d_]+", parents.get(found.start(), lead).casefold())
            words += _GIVEN.findall(remark[1].casefold() if remark else "")
            form = "final" if words and set(words) <= {"final", "result", "results"} else " ".join(words)
            numeral = numerals.leading(rest, rules[name].unit, rules[name].decimal, found[2] or "")
            yield name, _reading(numeral, text, found.end(), form + f"({found[2]})" * bool(found[2]))


def _json_parents(text: str) -> dict[int, str]:
    """For the place of each key of a JSON object, the keys of the objects around it."""
    parents, path, last = {}, list[str](), ""
    for token in re.finditer(r'"((?:\\.|[^"\\\n])*)"\s*:|[{}]', text) if re.search(r'\{\s*"', text) else ():
        if token[1] is not None and path:
            parents[token.start(1)] = " ".join(path)
        path = [*path[-8:], last] if token[0] == "{" else path[:-1] if token[0] == "}" else path
        opens = re.match(r"\s*\[?\s*\{", text[token.end() : token.end() + 99])
        last = (token[1] or "") if opens else ""
    return parents


def _by_pattern(text: str, end: int, rule: Rule) -> Iterator[Reading]:
    """A line with stars or NaN where the number should be counts too. A match that cuts a number in two is refused."""
    pattern = rule.pattern or ""
    lead = opening[0] if (opening := _UP_TO_GROUP.match(pattern)) else None
    either = [pattern, lead + _UNREADABLE + pattern[len(lead) :]] if lead else [pattern]
    matches = (match for each in either for match in re.finditer(each, text, re.M) if match[1] and match.start() < end)
    for match in sorted(matches, key=lambda match: (match.start(1), match.re.pattern == pattern))[-_KINDS:]:
        start, stop = match.start(1) + len(match[1]) - len(match[1].lstrip()), match.end(1)
        before, after, whole = _before(text, start), _after(text, stop), NUMBER.match(text, start)
        sign_lost = re.search(r"(?<![\w-])-$", before) and "-(" not in pattern
        cut = text[start] not in "+-" and (sign_lost or re.search(r"\d\.?$|\d[eE][-+]?$|(?<![\w.])\.$", before))
        # Where the pattern is silent on what follows, that may still change the number, unless it is the next column.
        grouped = re.fullmatch(r"[-+]?\d{1,3} \d{3}\D?", match[1] + after[:5])
        column = re.match(r"\s+[-+]?\.?\d|[-+]" + r"|,\S" * ("." in match[1]), after) and not grouped
        given = re.sub(r"(?<=\d) (?=\d{3}\b)", "", match[1]) + after * (match.end() == stop and not column)
        numeral = numerals.leading(given, rule.unit, rule.decimal)
        if cut or (whole and whole.end() > stop):
            numeral = Numeral(None, doubt=f"the pattern takes only {match[1]!r} of the number")
        yield _reading(numeral, text, start, " ".join(re.findall(r"[^\W\d_]+", before)))


def _chosen(kinds: list[Reading], rule: Rule) -> Reading:
    """The last line in which the name stands alone or as final, or else the last of all if they are of one kind."""
    fair = [each for each in kinds if not _GIVEN.search(each.form)]
    alone = [each for each in fair if each.form.partition("(")[0] in ("", "final")]
    *earlier, last = kinds[-1:] if rule.pattern else alone or kinds
    last = last._replace(others=tuple(other.source for other in kinds if other is not last))
    if rule.pattern:
        return last._replace(form="")
    superseded = (last.form.removeprefix("final"), last.unit)  # by a final value of the same quantity
    rivals = [other for other in earlier if other.value != last.value and (other.form, other.unit) != superseded]
    if not rivals and (fair or not _GIVEN.search(last.form)):
        return last
    ways = " ".join(
        f"For {other.source!r}, give {_setting(other.lead, other.group)}." for other in [*rivals[-4:], last]
    )
    return last._replace(value=None, doubt=f"{'several lines could be meant' if rivals else 'it looks given'}. {ways}")


def _cells(line: str) -> list[str]:
    """A line's cells, between its delimiters or else its spaces. A unit in brackets stays with its name."""
    line = line[: 100 * _LONGEST].lstrip("#% ")
    mark = next((mark for mark in "\t;|," if mark in line), None)
    cells = line.strip(mark).split(mark) if mark else re.sub(r"\s+(?=[(\[])", "", line).split()
    return [cell.strip().strip('"') for cell in cells]


def _is_row(cells: list[str]) -> bool:
    """A damaged row is still a row, or the one above it would pass for the last."""
    return 2 * sum(bool(NUMBER.match(cell)) or cell.startswith("**") for cell in cells) >= max(len(cells), 1)


def _tabled(log: BinaryIO, rules: Mapping[str, Rule]) -> dict[str, Reading]:
    """The last of the rows that follow a header with every name. Like rows further down need a header of their own."""
    wanted, header, last, doubt, state = [name.casefold() for name in rules], [], (0, ""), "", "none"
    for position, line in _lines(log):
        if wanted[0] in line.casefold():
            found = [re.fullmatch(rf"(.*?){_BRACKET}", cell, re.DOTALL) for cell in _cells(line)]
            if all([each[1].casefold() for each in found if each].count(name) == 1 for name in wanted):
                header, last, doubt, state = [each.groups("") for each in found if each], (0, ""), "", "rows"
                continue
        cells = _cells(line) if state in ("rows", "blank", "ended") else []
        if _is_row(cells) and state == "rows":
            last = position, line
        elif _is_row(cells):
            doubt = doubt or f"more rows follow further down, such as {line[:80]!r}" * (len(cells) == len(header))
        elif state == "blank" and len(cells) == len(header) and ":" not in line:
            state = "another"
        elif state in ("rows", "blank", "ended") and (last[1] or re.search(r"\w", line)):
            state = "ended" if line else "blank"
    if len(cells := _cells(last[1])) != len(header) and (not cells or not re.search("[\t;|,]", last[1])):
        return {}  # it was a sentence, not a header
    doubt, readings = doubt or "it has not a cell for each column" * (len(cells) != len(header)), {}
    for name, rule in rules.items() if cells else ():
        column = [title.casefold() for title, _ in header].index(name.casefold())
        cell = Numeral(None) if doubt else numerals.leading(cells[column], rule.unit, rule.decimal, header[column][1])
        why = f"{doubt or cell.doubt}. {_by_column(column)}" * bool(doubt or cell.doubt)
        readings[name] = Reading(cell.value, last[1][:200], why, cell.unit, "table", last[0])
    return readings


def _by_column(column: int) -> str:
    pattern = r"^[ \t\[]*" + r"[-+.\deEdD]+[ \t,;|]+" * column + r"([-+.\d][^\s,;|\]]*)"
    return f"For that column of the last row of numbers, give pattern = '{pattern}'."


def _plain(log: BinaryIO, names: Sequence[str]) -> dict[str, Reading]:
    """The only lines that hold numbers alone, if they have one for each output and follow each other."""
    block, above, previous, doubt = list[tuple[int, str, int, str]](), "", "", ""
    for position, line in ((position, line) for position, line in _lines(log) if line):
        words = re.split(r"\s*[,;]\s*|\s+", line[:_LONGEST].strip("[]() ,;"))
        if all(NUMBER.fullmatch(word) or set(word) == {"*"} for word in words) and re.search(r"\w", line):
            if block and (len(block) >= len(names) or previous != block[-1][1]):
                block, doubt = [], "other lines hold plain numbers too"
            above = above if block else previous
            block += [(position, line, column, word) for column, word in enumerate(words)]
        previous = line
    if len(block) != len(names):
        return {}
    if len(_cells(above)) == len(names) > 1 and above[-1].isalnum() and block[-1][2]:
        doubt = f"it stands under {above[:80]!r}, which does not name the outputs"
    return {
        name: Reading(None, line[:200], f"{doubt}. {_by_column(column)}")
        if doubt
        else Reading(numerals.number(word), line[:200], form=f"plain number {count}", position=position)
        for count, (name, (position, line, column, word)) in enumerate(zip(names, block, strict=True), 1)
    }
