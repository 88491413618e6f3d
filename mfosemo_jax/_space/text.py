"""Names for users' Python objects, and text that is safe on a terminal."""

import re
import unicodedata
from typing import Any


def label(value: Any) -> str:
    """Name a Python object in a way that is the same in every process."""
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def printable(text: str) -> str:
    """Write out the characters that a terminal would obey or hide, as `repr` does."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def fold(text: str) -> str:
    """Text without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", text).casefold())
