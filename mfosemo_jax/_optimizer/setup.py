"""A problem and a method, split into the structure that fixes a program and the numbers that are its arguments."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._optimizer.domain import Domain, domain_of
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Hints, spec_of
from mfosemo_jax._optimizer.tracing import NOT_TRACEABLE, Snapshot, is_built_in, traced
from mfosemo_jax._precision import precise
from mfosemo_jax._problem import Problem

# A compiled step takes up to 2,000 of the 65,530 memory maps that Linux allows a process, so not all are kept for ever.
_MOST_PROGRAMS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Stands for all the setups that differ in their numbers alone. Unlike them, it is quick to compare.

    Attributes:
        own: A method with a user's part, which is not taken apart.
    """

    tree: Any
    own: Any = None

    def bound(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)` as a function of `Setup.numbers` and the other arguments."""

        @precise
        def program(numbers: list[Any], *arguments: Any) -> Any:
            method, spec = self.tree.unflatten(
                a if a.dtype == bool else a.astype(float) for a in map(jnp.asarray, numbers)
            )
            # `jax.debug_nans` calls this again without tracers. Loops must then run in Python too, to show the line.
            with contextlib.nullcontext() if traced(numbers) else jax.disable_jit():
                return function(method or self.own, spec, *static, *arguments)

        program.__name__ = function.__name__
        return program


@functools.lru_cache(_MOST_PROGRAMS)
def _jitted(structure: Structure, function: Any, static: tuple[Any, ...], options: Any, debugging: bool) -> Any:
    return jax.jit(structure.bound(function, *static), compiler_options=dict(options) or None)


_structures: "weakref.WeakValueDictionary[Any, Structure]" = weakref.WeakValueDictionary()


class Setup:
    """What the core's functions take as `method` and `spec`, and their compiled programs.

    Attributes:
        shared: The programs serve every setup of the same `structure`. Those of a method with a user's part serve no
            other, since what that part reads cannot be known.
    """

    def __init__(self, problem: Problem, method: Method, hints: Hints | None = None) -> None:
        domain = domain_of(problem.space, tuple(problem.linear))
        predicate = None if problem.feasible is None else _predicate(problem.feasible, domain)
        self.problem, self.method = problem, method
        self.spec = spec_of(problem, dataclasses.replace(domain, feasible=predicate), method, hints)
        self.shared = is_built_in(method) and not (predicate and predicate.closes_over_tracers)
        tree = jax.tree.structure((method if self.shared else None, self.spec))
        self.structure = _structures.setdefault(tree, Structure(tree)) if self.shared else Structure(tree, method)
        self._numbers = dict[Any, list[Any]]()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Setup) and (self.structure, self.method) == (other.structure, other.method)

    def __hash__(self) -> int:
        return hash(self.structure)

    def numbers(self, scale: NDArray[np.float64] | None = None) -> list[Any]:
        """The first argument of every program, in JAX's present precision, for values that are divided by `scale`."""
        dtype = jnp.result_type(float)
        if scale is None and dtype in self._numbers:
            return self._numbers[dtype]
        spec = self.spec.in_units(np.ones(self.spec.outputs) if scale is None else scale, dtype)
        with np.errstate(over="ignore"):
            leaves = [
                leaf if _checks.is_traced(leaf) else np.asarray(leaf, bool if np.asarray(leaf).dtype == bool else dtype)
                for leaf in jax.tree.leaves((self.method if self.shared else None, spec))
            ]
        if scale is None:
            self._numbers[dtype] = leaves
        return leaves

    def program(self, function: Callable[..., Any], *static: Any, options: tuple[Any, ...] = ()) -> Any:
        """`Structure.bound` under `jax.jit`, with some options for XLA."""
        return _jitted(self.structure, function, static, options, jax.config.jax_debug_nans)  # type: ignore[attr-defined]

    def jitted(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)`, compiled, as a function of the other arguments."""
        return functools.partial(_meshes.laid_out_by_xla, self.program(function, *static), self.numbers())


@precise
def _predicate(feasible: Callable[[Any], Any], domain: Domain) -> Snapshot:
    """Tracing the predicate now also names a mistake in it before any work is done."""
    try:
        predicate = Snapshot(feasible, domain.example_design())
    except NOT_TRACEABLE as error:
        raise TypeError(
            "feasible is compiled, so it must be written with jax.numpy: use &, | and jnp.where, not `and`, `or` and "
            "`if`. It sees a Choice as an index."
        ) from error
    if getattr(predicate.result, "shape", None) != () or predicate.result.dtype != bool:
        raise TypeError("feasible must return one boolean. Join several conditions with & or jnp.all.")
    return predicate
