"""When compiled code may be shared.

JAX finds a trace by the identity of a function. But a user's function may read a global or an attribute that has since
changed, and the old trace would then give wrong results in silence. So only the library's own code is trusted by name.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from mfosemo_jax._precision import precise

_Function = TypeVar("_Function", bound=Callable[..., Any])

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def compiled(*static: int) -> Callable[[_Function], _Function]:
    """Compile a function whose first argument is a `Setup`."""

    def wrap(function: _Function) -> _Function:
        return cast(_Function, jax.jit(precise(function), static_argnums=(0, *static)))

    return wrap


def is_built_in(value: Any) -> bool:
    """Whether a function, or a part with all its fields, holds no user's code."""
    if isinstance(value, tuple) and type(value) is tuple:
        return all(map(is_built_in, value))
    if value is None or isinstance(value, str | int | float):
        return True
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    ours = (getattr(value, "__module__", None) or "").startswith("mfosemo_jax.") and not hasattr(value, "__wrapped__")
    return ours and all(is_built_in(getattr(value, field.name)) for field in fields)


def _primitives(program: Any) -> Iterator[str]:
    for equation in program.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _primitives(inner)


class Snapshot:
    """A user's function as it traces now. Two are equal if they are one function and lower to the same program.

    Attributes:
        in_turn: Whether a batch should be taken one member at a time, because the work depends on the arguments and
            `vmap` would do all of it for every member. JAX cannot do that to a function that closes over a batch.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._function, self._traced = function, jax.jit(lambda *arguments: function(*arguments))
        traced = self._traced.trace(*examples)
        self.result = traced.out_info
        constants = jax.make_jaxpr(self._traced)(*examples).consts  # `traced` has made arguments of any tracers
        closed_over = any(isinstance(constant, jax.core.Tracer) for constant in constants)
        varies = any(name in ("cond", "while") or name.endswith("callback") for name in _primitives(traced.jaxpr))
        self.in_turn = varies and not closed_over
        self._digest = object() if closed_over else hashlib.sha256(traced.lower().as_text().encode()).digest()

    def __call__(self, *arguments: Any) -> Any:
        return self._traced(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._digest == other._digest and self._function == other._function

    def __hash__(self) -> int:
        return hash(self._digest)
