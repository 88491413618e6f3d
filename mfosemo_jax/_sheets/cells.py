"""The text in a table's cells: names, numbers, and protection against formulas."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

from mfosemo_jax import _checks
from mfosemo_jax._space.text import fold

# Existing apostrophes before a trigger get one more, which makes the escape reversible.
_LEADING = r"'*[\s=+\-@＝＋－＠]"
# A spreadsheet set to another delimiter starts a new cell after these separators, quoted or not.
_SEPARATOR, _TRIGGER = r'([;\t\r\n][\s"]*)', r"(?='*[=+\-@])"
# Characters that command a terminal, or that XML cannot hold, are written as in a workbook: _x001B_.
_CONTROLS = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff"

_MISSING = {"", "na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "nil", "-", "--", "–", "—", "?", "tbd", "missing"}
FAILURES = {"failed", "fail", "failure", "error", "crashed", "crash", "diverged", "timeout", "timedout"}
_UNIT = re.compile(r"(.+?)[\s_]*(?:\(([^()]*)\)|\[([^][]*)\])\s*", re.DOTALL)
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{group} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*)(?:[{decimal}][0-9]*)?"
        rf"|[{decimal}][0-9]+)(?:[ed][+-]?[0-9]+)?"
    )
    for decimal, group in (".,", ",.")
}


def escape(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could see the start of a formula, and write out controls."""
    text = re.sub(_SEPARATOR + _TRIGGER, r"\1'", escape_controls(text))
    return f"'{text}" if re.match(_LEADING, text) else text


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    text = text[1:] if re.match("'" + _LEADING, text) else text
    return unescape_controls(re.sub(_SEPARATOR + "'" + _TRIGGER, r"\1", text))


def escape_controls(text: str, also: str = "") -> str:
    """Write out control characters, and any underscore that would make other text look like one."""
    return re.sub(f"[{_CONTROLS}{also}]|_(?=x[0-9A-F]{{4}})", lambda match: f"_x{ord(match[0]):04X}_", text)


def unescape_controls(text: str) -> str:
    """The inverse of `escape_controls`."""

    def character(match: re.Match[str]) -> str:
        found = chr(int(match[1], 16))
        return found if re.fullmatch(f"[{_CONTROLS}\r_]", found) else match[0]

    return re.sub("_x([0-9A-F]{4})_", character, text)


def split_unit(header: str) -> tuple[str, str]:
    """A header such as "mass (kg)" as its name and its unit, which is empty if it has none."""
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", header)) if len(header) < 1000 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


def key(header: str) -> str:
    """The loosest form of a header: without its unit, letter case and separators."""
    return re.sub(r"[-.]", "", fold(split_unit(header)[0]))


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    """Whether a cell holds nothing, or says that there is no value."""
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _MISSING)


def is_failure(cell: Any) -> bool:
    """Whether a cell says in a word that an evaluation failed."""
    return isinstance(cell, str) and fold(cell) in FAILURES


def rounding(number: float | str) -> float:
    """Half a unit in the last digit of a numeral, or of a float's shortest form: how far rounding may have moved it.

    Zeros after the fourth digit may be padding, as in the 12350.0 that 1.235e4 becomes.
    """
    mantissa, _, exponent = str(number).partition("e")
    whole, _, fraction = mantissa.lstrip("+-").partition(".")
    if not (digits := whole + fraction).isdigit():
        return 0.0
    digits = digits.lstrip("0")
    padding = 0 if fraction.strip("0") else max(0, len(digits) - max(len(digits.rstrip("0")), 4))
    return float(f"0.5e{int(exponent or 0) - len(fraction) + padding}")


def numerals(text: str) -> dict[str, str]:
    """The number in a cell, as Python would write it, under each decimal mark for which it is well formed."""
    plain = text if text.isascii() or re.search("[²³¹⁰-⁹]", text) else unicodedata.normalize("NFKC", text)
    plain = plain.strip().casefold().replace("−", "-").replace("∞", "inf")
    if plain in _MISSING or re.fullmatch("[+-]?(nan|inf|infinity)", plain):
        return dict.fromkeys(".,", "nan" if plain in _MISSING else plain)
    found = {decimal: match for decimal, pattern in _NUMBERS.items() if (match := pattern.fullmatch(plain))}
    return {mark: plain.replace(at[1] or " ", "").replace(",", ".").replace("d", "e") for mark, at in found.items()}


class NumberFormat(NamedTuple):
    """How one table writes its numbers.

    Attributes:
        decimal: The decimal mark, if it is known.
        grouped: The other mark is known to separate thousands.
        percent: Whether 5% is the `"number"` 5 or the `"fraction"` 0.05, if that is known.
    """

    decimal: str | None
    grouped: bool
    percent: str | None

    @classmethod
    def infer(cls, found: Iterable[Any], usual: str | None, decimal: str | None, percent: str | None) -> "NumberFormat":
        """Learn the format from the cells that can be read in one way only, unless the user gave `decimal`."""
        if percent is not None:
            _checks.option("reading of percentages", percent, ("number", "fraction"))
        if decimal is not None:
            return cls(_checks.option("decimal mark", decimal, (".", ",")), True, percent)
        marks, grouped = set(), False
        for text in {cell for cell in found if isinstance(cell, str)}:
            if len(readings := numerals(text.strip().removesuffix("%"))) == 1:
                marks |= set(readings)
                grouped |= ("," if "." in readings else ".") in text
        return cls(marks.pop() if len(marks) == 1 else None if marks else usual, grouped, percent)

    def read(self, cell: Any) -> float:
        """The number in a cell, which is NaN if there is none."""
        return self.read_rounded(cell)[0]

    def read_rounded(self, cell: Any) -> tuple[float, float]:
        """The number in a cell, and how far rounding it to the digits written may have moved it."""
        if isinstance(cell, str):
            numeral = self._numeral(cell.strip())
            return float(numeral), rounding(numeral)
        if cell is None:
            return math.nan, 0.0
        if isinstance(cell, complex) or not hasattr(cell, "__float__"):
            raise ValueError(f"{cell!r:.100} is not a number.")
        return float(cell), rounding(cell if type(cell) is int else float(cell))

    def _numeral(self, text: str) -> str:
        """Refuses 1.234 and 5% unless the table or the user says which of their two readings is meant."""
        if not (found := numerals(text.removesuffix("%"))):
            raise ValueError(f"{text!r:.80} is not a number.")
        if len(set(found.values())) > 1 and not (self.decimal and (self.decimal in text or self.grouped)):
            raise ValueError(
                f"{text!r} is ambiguous: it is {float(found['.']):.15g} with a decimal point and "
                f"{float(found[',']):.15g} with a decimal comma. Say which with decimal='.' or decimal=',' "
                "(mfosemo import --decimal)."
            )
        numeral = found.get(self.decimal or "") or next(iter(found.values()))
        if not text.endswith("%") or self.percent == "number" or not math.isfinite(float(numeral)):
            return numeral
        digits, _, exponent = numeral.partition("e")
        fraction = f"{digits}e{int(exponent or 0) - 2}"
        if self.percent is None:
            raise ValueError(
                f"{text!r} is ambiguous: it may be the number {float(numeral):.15g} or the fraction "
                f"{float(fraction):.15g}. Say which with percent='number' or 'fraction' (mfosemo import --percent)."
            )
        return fraction
