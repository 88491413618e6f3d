"""One number as a program prints it.

What may follow a number is listed, and anything else is a doubt. So a notation that is unknown here is never taken for
its first few digits.
"""

import math
import re
from decimal import Decimal
from typing import NamedTuple

# Fortran writes 1.5D+00 and 0.15E 04, and drops the letter from an exponent of three digits: 1.5-100.
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?P<point>\.)\d*|\.\d+|\d+))"
    r"(?P<power>[edq][-+]?\d+|[ed][-+]? \d\d?(?![\d.])| [ed][-+]\d+(?![\d.])|(?(point)[-+]\d{3}(?!\d)|(?!)))?"
    r"|[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|null)(?![a-z])",
    re.IGNORECASE | re.ASCII,
)
_GROUPED = r"[-+]?\d{{1,3}}(?:[{0}]\d{{3}})+(?!\d)"
_NARROW_SPACES = "\u00a0\u2009\u202f"  # these never part two columns
_POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "": 0}
_POWERS |= {"k": 3, "K": 3, "M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9, "g": 9, "T": 12}
_ONLY_PREFIXES = ("p", "n", "u", "µ", "μ", "k", "meg", "Meg", "MEG")
_ALSO_UNITS = "afmgxKMGTPUB"  # 3m may be three metres or three thousandths

_WORD = re.compile(r"(?P<gap>\s*)(?P<word>(?:[^\W\d_]|[%°])+)(?P<more>[\w/^*·-]*)")
_NEXT_NAME = re.compile(r"\s+[^\W\d][\w/-]*\s*(?:=|:\s*[-+]?\.?\d)")
_ENDS = re.compile(
    r"""\s*$ | [.,:'"](?![\d#]) | \s*[;)\]}|!&<@$€£] | \s+[,.:'"\#{] | \s*(?:±|\+/?-) | \s*/[^\W\d] | \s*\[
    | \s+\( | \((?!\d+\)\s*[eEx×*]) | \s+[-*/=]+(?:\s*$|\s+[^\W\d])""",
    re.VERBOSE,
)
_GOES_ON = re.compile(
    r"""\s*(?:[x×]\s*\d | (?:thousand|million|billion|mio|mln|bn)\b | [eEdD]\s*[-+]?\s*\d | [eE][-+]?$ | [⁰¹²³⁴-⁹⁻½¼¾])
    | \s*(?:days?|h|hrs?|hours?|m|mins?|minutes?|ft|lbs?|°|deg),?\ \d | [dijq]\b | (?<=0)x""",
    re.VERBOSE,
)


class Numeral(NamedTuple):
    """A number and the word after it, or why there is none.

    Attributes:
        groups: Ways to settle the doubt: when each is right, and how a pattern for it ends.
        key: Another way to settle it.
    """

    value: float | None
    unit: str = ""
    doubt: str = ""
    groups: tuple[tuple[str, str], ...] = ()
    key: str = ""


def number(word: str) -> float | None:
    """A word that is a number and nothing else, or `None`."""
    found = _NUMBER.fullmatch(word.strip())
    return found and _value(found)


def span(text: str, start: int) -> int:
    """Where the digits and the exponent end that begin at `start`."""
    found = _NUMBER.match(text, start)
    return found.end() if found else start


def leading(text: str, unit: str | None = None, decimal: str | None = None, *, enclosed: bool = False) -> Numeral:
    """The number that a text begins with.

    Args:
        unit: What the number is wanted in. A prefix is then applied, and another unit is a doubt.
        decimal: The decimal mark, if it is known. Other marks then group digits.
        enclosed: The user has marked out this text, so spaces group digits.
    """
    text = _ungrouped(text.strip().lstrip("\"'"), decimal, enclosed)
    if not (found := _NUMBER.match(text)):
        return Numeral(None)
    if not found["digits"]:
        return Numeral(_value(found))
    rest = text[found.end() :]
    if re.match(r"\s+[-+]?\.?\d", rest):
        ways = (("If they are one number", r"([-+\d. ]+)"), ("For the first alone", r"(\S+)\s"))
        return Numeral(None, doubt="more digits follow a space", groups=ways)
    if re.match(r"[,'’]\d|\.\d{3}", rest):
        return Numeral(None, doubt=f"{rest[0]!r} stands among its digits", key='State decimal = "," or decimal = ".".')
    if _NEXT_NAME.match(rest):
        return Numeral(_value(found))
    if not _GOES_ON.match(text, found.end()):
        if word := _WORD.match(rest):
            return _with_word(found, word, unit)
        if _ENDS.match(rest):
            return Numeral(_value(found))
    first = f"If it is just {found[0]}", rf"([-+.\deE]+)\s*{re.escape(rest.strip()[:1])}"
    return Numeral(None, doubt=f"{rest.strip()[:12]!r} may be part of the number", groups=(first,))


def in_unit(value: float, stated: str, wanted: str | None) -> Numeral:
    """A value with what its name or its column has in brackets, which may be a unit or a remark."""
    if wanted and (power := shift(stated, wanted)) is not None:
        return Numeral(float(Decimal(repr(value)).scaleb(power)), wanted)
    return Numeral(value, stated)


def shift(printed: str, wanted: str) -> int | None:
    """The power of ten from one unit to another, if they differ by an SI prefix alone."""
    if printed == wanted:
        return 0
    for prefix, power in _POWERS.items():
        base = printed.removeprefix(prefix)
        # The prefix of mm^2 counts twice.
        shared = printed.startswith(prefix) and wanted.endswith(base) and re.fullmatch(r"[^\W\d_²³]+([/*·].*)?", base)
        if shared and (other := _POWERS.get(wanted.removesuffix(base))) is not None:
            return power - other
    return None


def _value(found: re.Match[str], power: int = 0, digits: str = "") -> float:
    if not found["digits"]:
        return float(found[0]) if found[0].lstrip("+-")[0] in "iI" else math.nan
    stated = re.sub(r"[^-+\d]", "", found["power"] or "0")
    return float(f"{digits or found['digits']}e{int(float(stated[:18])) + power}")


def _ungrouped(text: str, decimal: str | None, enclosed: bool) -> str:
    marks = _NARROW_SPACES + " " * enclosed + {None: "", ".": ",'’ ", ",": ".'’ "}[decimal]
    if grouped := re.match(_GROUPED.format(marks), text):
        text = re.sub(f"[{marks}]", "", grouped[0]) + text[grouped.end() :]
    if decimal == ",":
        return "" if re.match(r"[-+]?\d*\.\d", text) else re.sub(r"^([-+]?\d*),(?=\d)", r"\1.", text)
    return text


def _with_word(found: re.Match[str], after: re.Match[str], unit: str | None) -> Numeral:
    """A number that letters follow: a prefix or a unit."""
    word, more, glued = after["word"], after["more"], not after["gap"]
    printed = word + more
    if glued and more[:1].isdigit() and not re.fullmatch("[mck]m[234]", printed):
        if word in _ONLY_PREFIXES and more.isdigit() and found[0].lstrip("+-").isdigit():  # 4k7, as on a resistor
            return _scaled(found, word, unit, f"{found[0]}.{more}")
        first = f"If {printed!r} is a unit", rf"([-+.\deE]+){re.escape(word)}"
        return Numeral(None, doubt=f"digits follow {word!r}", groups=(first,))
    if unit is not None:
        if (power := shift(printed, unit)) is not None:
            return Numeral(_value(found, power), unit)
        if printed in _POWERS:
            return _scaled(found, printed, unit)
        return Numeral(None, doubt=f"its unit is {printed!r}, not {unit!r}")
    if glued and printed in _ONLY_PREFIXES:
        return _scaled(found, printed, unit)
    if printed in _ONLY_PREFIXES or (glued and len(printed) == 1 and printed in _ALSO_UNITS):
        as_unit = f"If {printed!r} is a unit", rf"([-+.\deE]+)\s*{printed}"
        key = 'If it is a prefix, state the output\'s unit, such as unit = "V", or unit = "" if it has none.'
        return Numeral(None, doubt=f"{printed!r} may be a prefix or a unit", groups=(as_unit,), key=key)
    return Numeral(_value(found), printed)


def _scaled(found: re.Match[str], prefix: str, unit: str | None, digits: str = "") -> Numeral:
    """A bare prefix scales the base unit, so it cannot be converted to a unit that may have a prefix of its own."""
    if prefix == "M":
        return Numeral(None, doubt="'M' is mega, but milli in SPICE. Have the program print an exponent")
    if unit and re.fullmatch(r"[fpnuµμmckMG](?:[smgAVWFHJN]|Hz|Pa|[Oo]hm|Ω)", unit):
        return Numeral(None, doubt=f"it has the prefix {prefix!r} but no unit to convert to {unit!r}")
    return Numeral(_value(found, _POWERS[prefix], digits))
