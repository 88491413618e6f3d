"""One number as a program prints it.

What may follow a number is listed, and anything else is refused. So an unknown notation is never taken for its first
few digits.
"""

import math
import re
from typing import NamedTuple

from mfosemo_jax import _units

# Fortran writes 1.5D+00 and 0.15E 04, and drops the letter from an exponent of three digits: 1.5-100.
NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?P<point>\.)\d*|\.\d+|\d+))"
    r"(?P<power>[ed][-+]?\d+|[ed][-+]? \d\d?(?![\d.])| [ed][-+]\d+(?![\d.])|(?(point)[-+]\d{3}(?!\d)|(?!)))?"
    r"|[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|null)(?![a-z])",
    re.IGNORECASE | re.ASCII,
)
_UNIT = re.compile(r"(\s*)(?!\s*[\w.]+\s*[=:])(/?[^\W\d_¼-¾⅐-⅟²³¹⁰-⁹][\w/^*·-]*|[%°$€£]\w*)|\s*[(\[]([^\d][^])]*)[])]")
_END = re.compile(r"""\s*$|[.,"'](?![\d#])|\s*[;|)}\]]|\s*(?:±|\+/-)|\s+[,#(\[]|\s+[\w.]+\s*[=:]""")
_NO_UNIT = re.compile(r"thousand|million|billion|[edx]|[edx][-+]?\d.*|(?-i:x[\da-fA-F]+)", re.IGNORECASE)
_SPICE = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "k": 3, "meg": 6, "Meg": 6, "MEG": 6}
_SPICE_OR_UNIT = {"f": -15, "m": -3, "K": 3, "g": 9, "G": 9, "T": 12}  # 3m may be three metres or three thousandths


class Numeral(NamedTuple):
    """A number and the unit that it came in, or why there is none and how a pattern that settles that would end."""

    value: float | None
    unit: str = ""
    doubt: str = ""
    group: str = r"(\S+)"


def number(word: str) -> float | None:
    """A word that is a number and nothing else, or `None`."""
    found = NUMBER.fullmatch(word.strip())
    return found and _value(found)


def leading(text: str, unit: str | None = None, decimal: str | None = None, beside: str = "") -> Numeral:
    """The number that a text begins with.

    Args:
        unit: What the number is wanted in, if that is stated.
        decimal: The decimal mark, if it is known. Other marks then group digits.
        beside: What stands in brackets beside its name, which is its unit unless one follows it.
    """
    text = re.sub(r"^([-+]?\d+)([pnuµk])(\d+)\b", r"\1.\3\2", text.strip().lstrip("\"'"))  # 4k7 is 4.7k
    marks = "\u00a0\u2009\u202f" + {None: "", ".": ",'’ ", ",": ".'’ "}[decimal]  # narrow spaces never part columns
    if grouped := re.match(rf"[-+]?\d{{1,3}}(?:[{marks}]\d{{3}})+(?!\d)", text):
        text = re.sub(f"[{marks}]", "", grouped[0]) + text[grouped.end() :]
    if decimal == ",":
        text = "" if re.match(r"[-+]?\d*\.\d", text) else re.sub(r"^([-+]?\d*),(?=\d)", r"\1.", text)
    if not (found := NUMBER.match(text)):
        return Numeral(None)
    rest = text[found.end() :]
    after = _UNIT.match(rest)
    printed, glued = (after[2] or after[3], after[1] == "") if after else (beside, False)
    goes_on = after and (_NO_UNIT.fullmatch(printed) or re.match(r",?\s*[-+]?\.?\d", rest[after.end() :]))
    if goes_on or not (after or _END.match(rest)) or (glued and re.search(r"\d", printed)):
        alone = rf"(\S+?)\s*{re.escape(rest.strip()[:1])}"
        advice = ', which decimal = "." or "," would settle' * bool(re.match(r"[ ,.'’]\d", rest))
        return Numeral(None, doubt=f"{rest.strip()[:12]!r} may be part of the number{advice}", group=alone)
    numeral = _in_unit(_value(found), printed, glued, unit)
    return numeral if after else numeral._replace(group=r"(\S+)")


def _in_unit(value: float, printed: str, glued: bool, unit: str | None) -> Numeral:
    literal = rf"(\S+?)\s*[(\[]?{re.escape(printed)}"
    if glued and printed.isupper() and printed.startswith("M") and printed != "MEG":
        return Numeral(None, doubt="'M' is mega, but milli in SPICE", group=literal)
    if unit and (power := _units.shift(printed, unit)) is not None:
        return Numeral(_units.scaled(value, power))
    prefixes = _SPICE | (_SPICE_OR_UNIT if unit == "" else {})
    if glued and printed in prefixes and (not unit or _units.is_base(unit)):
        return Numeral(_units.scaled(value, prefixes[printed]))
    if printed and unit is not None:
        return Numeral(None, doubt=f"its unit is {printed!r}, which is not {unit!r} with an SI prefix", group=literal)
    if printed in _SPICE or (glued and printed in (*_SPICE_OR_UNIT, "a")):
        doubt = f'{printed!r} may be a unit, to state as unit = "{printed}", or a prefix, for which unit = "" stands'
        return Numeral(None, doubt=doubt, group=literal)
    return Numeral(value, printed, group=literal) if printed else Numeral(value)


def _value(found: re.Match[str]) -> float:
    if not found["digits"]:
        return float(found[0]) if found[0].lstrip("+-")[0] in "iI" else math.nan
    return float(f"{found['digits']}e{re.sub(r'[^-+0-9]', '', found['power'] or '0')}")
