"""Units, of which two are alike only if they are equal, or differ by an SI prefix."""

import re
from decimal import Decimal

PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "": 0, "k": 3, "M": 6, "G": 9}
# Only these take a prefix, or min would be a thousandth of an inch. One that is raised to a power takes none.
_PREFIXED = re.compile(r"([fpnuµμmckMG]??)((?:[mgsAVWFHJNKSTClLΩ]|Hz|Pa|[Oo]hm|mol|eV|Wh|Ah|Nm|bar)(?:[/*·].*)?)")


def shift(given: str, wanted: str) -> int | None:
    """The power of ten that takes a number from one unit to another, or `None` if there is none."""
    one, other = (_PREFIXED.fullmatch(unit) for unit in (given, wanted))
    if one and other and one[2] == other[2]:
        return PREFIXES[one[1]] - PREFIXES[other[1]]
    return 0 if given == wanted else None


def is_base(unit: str) -> bool:
    """Whether a unit could take a prefix, and has none."""
    return (found := _PREFIXED.fullmatch(unit)) is not None and not found[1]


def scaled(value: float, power: int) -> float:
    """A number times a power of ten, with the digits that it had."""
    return float(Decimal(repr(value)).scaleb(power)) if power else value
