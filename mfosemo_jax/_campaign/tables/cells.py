"""The text in a table's cells: names, choices, numbers, and protection against formulas."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable

from mfosemo_jax._problem.schema import label
from mfosemo_jax._space import Choice

# Existing apostrophes before a trigger get one more, which makes the escape reversible.
_LEADING = r"'*[\s=+\-@＝＋－＠]"
# A spreadsheet set to another delimiter starts a new cell after these separators, quoted or not.
_SEPARATOR, _TRIGGER = r'([;\t\r\n][\s"]*)', r"(?='*[=+\-@])"

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)")
_EXPONENT = r"(?:[ed][+-]?[0-9]+)?"
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{group} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*)(?:[{decimal}][0-9]*)?"
        rf"|[{decimal}][0-9]+){_EXPONENT}"
    )
    for decimal, group in (".,", ",.")
}


def escape(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could see the start of a formula."""
    text = re.sub(_SEPARATOR + _TRIGGER, r"\1'", text)
    return f"'{text}" if re.match(_LEADING, text) else text


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    text = text[1:] if re.match("'" + _LEADING, text) else text
    return re.sub(_SEPARATOR + "'" + _TRIGGER, r"\1", text)


def fold(text: str) -> str:
    """A header or a choice without its letter case, spaces and underscores."""
    visible = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"[\s_\ufeff\u200b]+", "", visible)


def free_name(name: str, prefix: str, taken: Iterable[str]) -> str:
    """Prefix the name of one of our columns until it differs from every name of the user's."""
    folded = {fold(other) for other in taken}
    while fold(name) in folded:
        name = f"{prefix}_{name}"
    return name


def choice_labels(choice: Choice) -> list[str]:
    """Distinct text for each value of a choice."""
    plain = [value if isinstance(value, str) else label(value) for value in choice.values]
    return [f"{text}#{index}" if text in plain[:index] else text for index, text in enumerate(plain)]


def is_missing(text: str) -> bool:
    """Whether a cell says that there is no value."""
    return text.strip().casefold() in _MISSING


def readings(text: str) -> dict[str, float]:
    """The number in a cell under each decimal mark for which it is well formed."""
    plain = unicodedata.normalize("NFKC", text) if not re.search("[²³¹⁰-⁹]", text) else text
    plain = plain.strip().casefold().replace("−", "-")
    if plain in _MISSING or _INFINITE.fullmatch(plain):
        return dict.fromkeys(".,", math.nan if plain in _MISSING else -math.inf if "-" in plain else math.inf)
    found = {}
    for decimal, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(plain):
            digits = plain.replace(match[1], "") if match[1] else plain
            found[decimal] = float(digits.replace(",", ".").replace("d", "e"))
    return found


@dataclasses.dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers.

    Attributes:
        decimal: The decimal mark, if it is known.
        grouped: The other mark is known to separate thousands.
    """

    decimal: str | None
    grouped: bool

    @classmethod
    def infer(cls, texts: Iterable[str], default: str | None) -> "NumberFormat":
        """Learn the format from the cells that can be read in one way only."""
        marks, grouped = set(), False
        for text in texts:
            if len(found := readings(text)) == 1:
                (mark,) = found
                marks.add(mark)
                grouped |= ("," if mark == "." else ".") in text
        return cls(marks.pop() if len(marks) == 1 else None if marks else default, grouped)

    def read(self, text: str) -> float:
        """The number in a cell. Refuses one like 1.234 unless the table shows which of its two readings is meant."""
        found = readings(text)
        if not found:
            raise ValueError(f"{text!r:.80} is not a number.")
        if len(set(map(str, found.values()))) == 1:
            return next(iter(found.values()))
        if self.decimal is not None and (self.decimal in text or self.grouped):
            return found[self.decimal]
        raise ValueError(
            f"{text!r} is ambiguous: it is {found['.']:.15g} with a decimal point and {found[',']:.15g} with a decimal "
            "comma. Say which with decimal='.' or decimal=',' (--decimal on the command line)."
        )
