"""Parts as pytrees: their floats are leaves, which may be traced, and all else about them fixes the program."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

from mfosemo_jax import _checks

_Class = TypeVar("_Class", bound=type)
_KINDS: set[type] = set()


def static(default: Any) -> Any:
    """A float field that chooses among formulas, and so cannot be traced."""
    return dataclasses.field(default=default, metadata={"leaf": False})


def is_part(value: Any) -> bool:
    """Whether a value is one of the library's own parts, or a tuple of them."""
    if type(value) is tuple:
        return all(map(is_part, value))
    return type(value) in _KINDS


class _Same:
    """A static value that may not be hashable, as a user's part need not be."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and (self.value is other.value or self.value == other.value)

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        return repr(self.value)


def _register(kind: Any) -> None:
    fields = dataclasses.fields(kind)
    floats = {field.name for field in fields if field.metadata.get("leaf", field.type is float)}

    def flatten(part: Any) -> tuple[list[Any], Any]:
        values = {field.name: getattr(part, field.name) for field in fields}
        inner = tuple(name for name, value in values.items() if name in floats or is_part(value))
        fixed = tuple((name, _Same(value)) for name, value in values.items() if name not in inner)
        return [(jax.tree_util.GetAttrKey(name), values[name]) for name in inner], (inner, fixed)

    def unflatten(structure: Any, children: Any) -> Any:
        part, (inner, fixed) = object.__new__(kind), structure  # JAX may put any object in a leaf, so none is checked
        vars(part).update(zip(inner, children, strict=True), **{name: same.value for name, same in fixed})
        return part

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    _KINDS.add(kind)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def part(*, kw_only: bool = False) -> Callable[[_Class], _Class]:
    """Make a class a frozen dataclass and a pytree, whose leaves are its floats and those of the parts within it."""

    def decorate(kind: _Class) -> _Class:
        kind = dataclasses.dataclass(frozen=True, kw_only=kw_only)(kind)  # type: ignore[assignment]
        _register(kind)
        return kind

    return decorate


def check(part: Any, holds: Callable[[float], bool], requirement: str, *names: str) -> None:
    """Refuse float fields that are not numbers, or that break a `requirement`. A traced one has no value to check."""
    for name in names:
        value = _checks.traceable(name, getattr(part, name))
        if not _checks.is_traced(value) and not holds(value):
            raise ValueError(f"{name} {requirement}, not {getattr(part, name)}.")
