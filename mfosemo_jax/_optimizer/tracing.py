"""When compiled code may be shared.

JAX finds a trace by the identity of a function. But a user's function may read a global or an attribute that has since
changed, and the old trace would then give wrong results in silence. So only the library's own code is trusted by name.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def traced(value: Any) -> bool:
    """Whether any leaf of a pytree is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_built_in(value: Any) -> bool:
    """Whether a function, or a part with all its fields, holds no user's code."""
    if type(value) is tuple:
        return all(map(is_built_in, value))
    if value is None or isinstance(value, str | int | float | np.number | jax.Array):
        return True
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    ours = (getattr(value, "__module__", None) or "").startswith("mfosemo_jax.") and not hasattr(value, "__wrapped__")
    return ours and all(is_built_in(getattr(value, field.name)) for field in fields)


class Snapshot:
    """A user's function as it traces now. Two are equal if they are one function and lower to the same program.

    Attributes:
        result: The shapes and types that it returns.
        program: Its jaxpr.
        closes_over_tracers: It reads a value of an enclosing `jit` or `vmap`, and so has no meaning outside that.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, **named: Any) -> None:
        self._function, self._traced = function, jax.jit(lambda *given, **by_name: function(*given, **by_name))
        found = self._traced.trace(*examples, **named)
        self.result, self.program = found.out_info, found.jaxpr
        # `found` has made arguments of any tracers.
        self.closes_over_tracers = traced(jax.make_jaxpr(self._traced)(*examples, **named).consts)
        self._digest = (
            object() if self.closes_over_tracers else hashlib.sha256(found.lower().as_text().encode()).digest()
        )

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._traced(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._digest == other._digest and self._function == other._function

    def __hash__(self) -> int:
        return hash(self._digest)
