"""A `Method` as plain JSON, so that a study can recognise it, and rebuild it from the parts that this version has."""

import dataclasses
import importlib
from collections.abc import Iterator
from typing import Any

from mfosemo_jax._problem import schema

_PUBLIC = ("", ".models", ".policy", ".pareto", ".acquisition")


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
    """The library's part of that name, if there is one."""
    homes = (importlib.import_module(f"mfosemo_jax{name}") for name in _PUBLIC)
    kind = next((getattr(home, described["part"]) for home in homes if described["part"] in home.__all__), None)
    return kind if ("fields" in described) == dataclasses.is_dataclass(kind) else None


def _defaults(kind: Any) -> dict[str, Any]:
    each = ((field, field.default_factory) for field in dataclasses.fields(kind))
    return {field.name: field.default if make is dataclasses.MISSING else make() for field, make in each}


def _migrated(described: Any) -> Any:
    """A baseline or the paper's method that was stored with a second rule and a refit schedule, as it is made today."""
    from mfosemo_jax._optimizer.method import Method

    fields = described["fields"]
    if "measurement" not in fields:
        return described

    def name(field: Any) -> str:
        return field.get("part", "") if isinstance(field, dict) else ""

    if name(design := fields["design"]) == "Endless":
        return describe(Method.baseline("random" if design["fields"]["random"] else "sobol"))
    if "MeasureOnly" in map(name, fields["policy"]):
        baseline = describe(Method.baseline("parego" if name(fields["measurement"]) == "parego" else "ehvi"))
        own = {"acquisition": fields["measurement"]} if users_parts(fields["measurement"]) else {}
        return baseline | {"fields": baseline["fields"] | own}
    if name(fields["refit"]) == "Periodic":
        paper = describe(Method.paper())["fields"]
        return described | {"fields": fields | {key: paper[key] for key in ("warp", "model", "search", "thrifty")}}
    return described


def current(stored: Any) -> tuple[Any, list[str]]:
    """A stored method as this version would describe it, and the names of the parts and fields that it lacks.

    The default takes the place of each of those, and of each field that did not exist then.
    """
    gone: list[str] = []

    def known(described: Any) -> bool:
        lacking = isinstance(described, dict) and "part" in described and _kind(described) is None
        gone.extend([described["part"]] if lacking else [])
        return not lacking

    def fields_of(described: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        given, defaults = described["fields"], _defaults(_kind(described))
        gone.extend(f"{described['part']}.{name}" for name in given if name not in defaults)
        for name, default in defaults.items():
            stands = name in given and known(given[name]) and not (given[name] is None and isinstance(default, int))
            yield name, renewed(given[name]) if stands else describe(default)

    def renewed(described: Any) -> Any:
        if isinstance(described, list):
            return [renewed(item) for item in described if known(item)]
        is_record = isinstance(described, dict) and "fields" in described
        return described | {"fields": dict(fields_of(described))} if is_record else described

    return renewed(_migrated(stored)), gone


def users_parts(described: Any) -> list[str]:
    """The names of the parts in a description that a file cannot hold."""
    if schema.is_function(described):
        return [described["function"]]
    inner = described.values() if isinstance(described, dict) else described if isinstance(described, list) else ()
    return [name for item in inner for name in users_parts(item)]


def rebuild(described: Any) -> Any:
    """The part that a `current` description is of. A field that holds a user's part takes its default."""
    if isinstance(described, list):
        return tuple(rebuild(item) for item in described)
    if not isinstance(described, dict):
        return described
    if "fields" not in described:
        return _kind(described)
    kept = {name: value for name, value in described["fields"].items() if not users_parts(value)}
    return _kind(described)(**{name: rebuild(value) for name, value in kept.items()})
