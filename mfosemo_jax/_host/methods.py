"""A `Method` as plain JSON, so that a study can recognise it, and rebuild it if all its parts are the library's."""

import dataclasses
import importlib
from typing import Any

from mfosemo_jax._problem import schema

_PUBLIC = ("", ".models", ".policy", ".pareto", ".acquisition")
# Defaults that a release had. A program that leaves such a field out must still resume the study that it began.
_FORMER = {("Autoregressive", "search_parameters"): 4.0}


def _is_ours(value: Any) -> bool:
    return (getattr(value, "__module__", None) or "").startswith("mfosemo_jax.") and not hasattr(value, "__wrapped__")


def describe(part: Any) -> Any:
    """The library's parts by name and fields. A user's own are known by name only."""
    if part is None or isinstance(part, str | int | float):
        return part
    if getattr(part, "shape", None) == ():  # a number of NumPy's or JAX's
        return part.item()
    if type(part) is tuple:
        return [describe(item) for item in part]
    if not _is_ours(part):
        return {"function": getattr(part, "__name__", type(part).__name__)}
    if not dataclasses.is_dataclass(part):
        return {"part": part.__name__}
    fields = {field.name: describe(getattr(part, field.name)) for field in dataclasses.fields(part)}
    return {"part": type(part).__name__, "fields": fields}


def _kind(described: dict[str, Any]) -> Any:
    homes = (importlib.import_module(f"mfosemo_jax{name}") for name in _PUBLIC)
    kind = next((getattr(home, described["part"]) for home in homes if described["part"] in home.__all__), None)
    if kind is None or ("fields" in described and not dataclasses.is_dataclass(kind)):
        raise ValueError(f"The study's method has a part {described['part']!r} that this version lacks. Upgrade it.")
    return kind


def completed(stored: Any, given: Any) -> Any:
    """A stored part as the program that made it would describe it today, to compare with the one that is `given`."""
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        return list(map(completed, stored, given))
    if (
        not all(isinstance(each, dict) and "fields" in each for each in (stored, given))
        or stored["part"] != given["part"]
    ):
        return stored
    fields = dict(stored["fields"])
    for field in dataclasses.fields(_kind(stored)):
        name, new = field.name, given["fields"][field.name]
        default = describe(field.default if field.default_factory is dataclasses.MISSING else field.default_factory())
        was_default = (stored["part"], name) in _FORMER and fields.get(name) == _FORMER[stored["part"], name]
        renewed = name not in fields or field.metadata.get("retired") or (was_default and new == default)
        fields[name] = default if renewed else completed(fields[name], new)
    return stored | {"fields": fields}


def users_parts(described: Any) -> list[str]:
    """The names of the parts in a description that a file cannot hold."""
    if schema.is_function(described):
        return [described["function"]]
    inner = described.values() if isinstance(described, dict) else described if isinstance(described, list) else ()
    return [name for item in inner for name in users_parts(item)]


def rebuild(described: Any) -> Any:
    """The part that was described. A field that holds a user's part takes its default."""
    if isinstance(described, list):
        return tuple(rebuild(item) for item in described)
    if not isinstance(described, dict):
        return described
    kind = _kind(described)
    if "fields" not in described:
        return kind
    gone = {field.name for field in dataclasses.fields(kind) if field.metadata.get("retired")}
    kept = {name: value for name, value in described["fields"].items() if name not in gone and not users_parts(value)}
    return kind(**{name: rebuild(value) for name, value in kept.items()})
