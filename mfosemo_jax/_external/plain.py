"""Values that a program prints as bare numbers, with or without a header."""

import csv
import re
from collections.abc import Mapping

from mfosemo_jax._external import numerals
from mfosemo_jax._external.findings import PLAIN, Reading, Rule, setting

_TROUBLE = re.compile(r"diverg|error|fail|abort|not converge", re.IGNORECASE)
_SEPARATOR = r"\s*[,;]\s*|\s+"
_UNIT = re.compile(r" ?[(\[](.{0,30})[)\]]$")
_LONGEST = 100_000  # a longer line is no row of a table


def read(text: str, rules: Mapping[str, Rule]) -> dict[str, Reading]:
    """The last row under a header that names the outputs, or else the only lines that hold a value for each."""
    lines = [line for line in text.split("\n") if line.strip() and len(line) < _LONGEST]
    return _under_header(lines, rules) or _in_order([line.strip() for line in lines], list(rules))


def _under_header(lines: list[str], rules: Mapping[str, Rule]) -> dict[str, Reading]:
    names = [name.casefold() for name in rules]
    start = next((at for at in reversed(range(len(lines))) if _columns(lines[at], names)), None)
    if start is None:
        return {}
    delimiter, header = _delimiter(lines[start]), _columns(lines[start], names)
    end = next((at for at in range(len(lines) - 1, start, -1) if _is_row(lines[at], delimiter)), None)
    if end is None:
        return {}
    cells, readings = _split(lines[end], delimiter), {}
    doubt = _trouble(lines[end + 1 :]) or "it has not a cell for each column" * (len(cells) != len(header))
    if end == start + 1 and len(cells) != len(header) and delimiter is None:  # it was a sentence, not a header
        return {}
    for name, rule in rules.items():
        column = header.index(name.casefold())
        found = numerals.Numeral(None) if doubt else numerals.leading(cells[column], rule.unit, rule.decimal)
        bracket = _UNIT.search(_split(lines[start].lstrip("#% "), delimiter)[column]) if delimiter else None
        if bracket and found.value is not None and not found.unit:
            found = numerals.in_unit(found.value, bracket[1], rule.unit)
        way = f"{found.doubt}. {found.key}".strip() if found.doubt else _settling(doubt, column, len(cells))
        readings[name] = Reading(found.value, lines[end].strip()[:200], way, found.unit)
    return readings


def _delimiter(line: str) -> str | None:
    return next((mark for mark in "\t;|," if mark in line.strip()), None)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _columns(line: str, names: list[str]) -> list[str]:
    """A header's cells without their units, if it has each name once."""
    if names[0] not in (line := line.casefold().lstrip("#% ")):
        return []
    cells = [_UNIT.sub("", cell) if cell not in names else cell for cell in _split(line, _delimiter(line))]
    cells = [cell for cell in cells if cell] if _delimiter(line) is None else cells
    return cells if all(cells.count(name) == 1 for name in names) else []


def _is_row(line: str, delimiter: str | None) -> bool:
    """A damaged row is still a row, or the one above it would pass for the last."""
    cells = _split(line, delimiter)
    numbers = sum(numerals.span(cell, 0) > 0 or cell.startswith("**") for cell in cells)
    return numbers > 0 and (len(cells) > 1 if delimiter else 2 * numbers >= len(cells))


def _in_order(lines: list[str], names: list[str]) -> dict[str, Reading]:
    if not (end := next((at for at in reversed(range(len(lines))) if _cells(lines[at])), -1) + 1):
        return {}
    start = next((at + 1 for at in reversed(range(end)) if not _cells(lines[at])), 0)
    last, above, doubt = _cells(lines[end - 1]), lines[start - 1] if start else "", _trouble(lines[end:])
    block = range(end - 1 if len(last) == len(names) else start, end)[: len(names) + 1]
    found = [(column, row) for row in block for column in range(len(_cells(lines[row])))]
    if len(found) != len(names):
        return {}
    if len(block) == 1 and any(len(_cells(line)) == len(last) for line in lines[: end - 1]):
        doubt = "it is the last row of a table that does not name the outputs"
    elif len(re.split(_SEPARATOR, above.lstrip("#% "))) == len(last) > 1 and block[0] == start and above[-1].isalnum():
        doubt = f"it stands under {above[:80]!r}, which does not name the outputs"
    readings = {}
    for name, (column, row) in zip(names, found, strict=True):
        cells = _cells(lines[row])
        value = None if doubt else numerals.number(cells[column])
        readings[name] = Reading(value, lines[row][:200], _settling(doubt, column, len(cells)), label=PLAIN)
    return readings


def _cells(line: str) -> list[str]:
    """The words of a line that holds numbers alone, or the stars of an overflow among them."""
    if not re.match(r"[\[(\s]*[-+.\d*nNiI]", line) or not re.search(r"\w", line):
        return []
    words = re.split(_SEPARATOR, line.strip("[]()").strip(" ,;"))
    return words if all(numerals.number(word) is not None or set(word) == {"*"} for word in words) else []


def _trouble(lines: list[str]) -> str:
    return next((f"{line.strip()[:80]!r} follows it" for line in lines if _TROUBLE.search(line)), "")


def _settling(doubt: str, column: int, count: int) -> str:
    cells = [r"([-+.\deEdD]+)" if at == column else r"[-+.\deEdD]+" for at in range(max(count, column + 1))]
    pattern = r"^[ \t\[]*" + r"[ \t,;|]+".join(cells) + r"[ \t\]]*$"
    return f"{doubt}. If it is the result, give {setting(pattern)}." if doubt else ""
