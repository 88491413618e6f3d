"""Names for users' Python objects, in files and on a terminal."""

import ast
import dataclasses
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

_NOT_A_LITERAL = (ValueError, SyntaxError, TypeError, MemoryError, RecursionError)


@dataclasses.dataclass(frozen=True)
class Placeholder:
    """Stands for a Python object that a study knows by name only."""

    name: str

    def __repr__(self) -> str:
        return self.name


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


def record_repr(record: Any, **unremarkable: Any) -> str:
    """A dataclass's usual `repr`, printable, and without the fields that are `None` or have these values."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record) if field.repr}
    shown = ", ".join(f"{name}={value!r}" for name, value in fields.items() if value != unremarkable.get(name))
    return printable(f"{type(record).__name__}({shown})")


def describe_values(values: Sequence[Any]) -> list[Any]:
    """Distinct JSON for each of a choice's values."""
    described: list[Any] = []
    for index, value in enumerate(values):
        if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
            described.append(value)
        elif _is_literal(value):
            described.append({"literal": repr(value)})
        else:
            shared = {"object": label(value)} in described
            described.append({"object": f"{label(value)}#{index}" if shared else label(value)})
    return described


def is_numbered(described: Any) -> bool:
    """Whether a described value is known by its position, because an earlier one has the same name."""
    return isinstance(described, dict) and re.search(r"#[0-9]+$", described.get("object", "")) is not None


def rebuild_value(described: Any) -> Any:
    """The value that was described, or a placeholder for it."""
    if not isinstance(described, dict):
        return described
    return ast.literal_eval(described["literal"]) if "literal" in described else Placeholder(described["object"])


def _is_literal(value: Any) -> bool:
    try:
        return type(value) in (tuple, list, dict) and bool(ast.literal_eval(repr(value)) == value)
    except _NOT_A_LITERAL:
        return False
