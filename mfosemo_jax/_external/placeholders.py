"""`{name}` and `{name:format}` in a command or an input template.

Solvers' input files are full of braces, so only what looks like a name in braces is special. `{{name}}` stands for
`{name}`, and `${name}` is left to whatever reads the text.
"""

import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

from mfosemo_jax._problem.document import suggest

_FORMAT = r"(?::(?P<format>[-+ <>=^#0-9._]*[a-zA-Z%]?))?"


def used(text: str, known: Collection[str]) -> set[tuple[str, str]]:
    """The names that the text asks for, known or not, each with its format."""
    found = _pattern(tuple(known)).finditer(text)
    return {(each["name"], each["format"] or "") for each in found if not each["escaped"]}


def fill(text: str, values: Mapping[str, Any], *, partly: bool = False) -> str:
    """Put the values in. What was put in is not read again, so a value may hold any characters.

    With `partly`, all other braces stay as they are.
    """

    def replace(found: re.Match[str]) -> str:
        name, form = found["name"], found["format"]
        if partly and (found["escaped"] or name not in values):
            return found[0]
        if found["escaped"]:
            return found[0][1:-1]
        if name not in values:
            raise ValueError(
                f"{found[0]} is not a known placeholder. {suggest(name, values)} "
                f"To keep these braces as they are, write {{{found[0]}}}."
            )
        value = str(values[name]).lower() if isinstance(values[name], bool) else values[name]
        try:
            return format(value, form or "")
        except (TypeError, ValueError):
            raise ValueError(f"{found[0]} cannot format the value {value!r}. Leave out ':{form}'.") from None

    return _pattern(tuple(values)).sub(replace, text)


@functools.lru_cache
def _pattern(known: tuple[str, ...]) -> re.Pattern[str]:
    names = "|".join([*map(re.escape, sorted(known, key=len, reverse=True)), r"[^\W\d]\w*"])
    return re.compile(rf"(?<!\$)(?P<escaped>\{{)?\{{(?P<name>{names}){_FORMAT}\}}(?(escaped)\}})")
