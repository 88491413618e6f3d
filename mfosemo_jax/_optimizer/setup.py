"""A problem and a method, split into the structure that fixes a program and the numbers that are its arguments."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._core.domain import Domain, domain_of
from mfosemo_jax._core.hints import Hints
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.spec import spec_of
from mfosemo_jax._optimizer import programs
from mfosemo_jax._optimizer.adapters import adapted
from mfosemo_jax._optimizer.tracing import NOT_TRACEABLE, Snapshot, is_built_in, traced
from mfosemo_jax._precision import precise
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import at_levels

_MOST_PROGRAMS = 96
_shared = programs.Store(_MOST_PROGRAMS)


class _Structure:
    """Stands for all the setups that differ in their numbers alone. Unlike them, it is quick to compare."""


_structures: "weakref.WeakValueDictionary[Any, _Structure]" = weakref.WeakValueDictionary()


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
        self.spec = spec_of(problem, dataclasses.replace(domain, feasible=predicate), method.design).replace(
            hints=hints
        )
        self.shared = is_built_in(method) and not (predicate and predicate.closes_over_tracers)
        self._tree = jax.tree.structure((method if self.shared else None, self.spec))
        self.structure = _structures.setdefault(self._tree, _Structure()) if self.shared else _Structure()
        self._own, self._numbers = programs.Store(_MOST_PROGRAMS), dict[Any, list[Any]]()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Setup) and (self.structure, self.method) == (other.structure, other.method)

    def __hash__(self) -> int:
        return hash(self.structure)

    def initial_cost(self, queries: Any = slice(None)) -> float:
        """The declared cost of some of the initial design's queries, each from the start."""
        costs = [self.problem.cost(at_levels(self.problem, levels)) for levels in self.spec.schedule[1][queries]]
        return _checks.total(costs)

    def least_budget(self, queries: Any = slice(None)) -> float:
        """What a budget must pay for of those queries: all, unless the design says that a part of it is of use."""
        whole = self.initial_cost(queries)
        divisible = getattr(self.method.design, "divisible", False) and not traced(whole)
        return min(whole, self.problem.full_cost) if divisible else whole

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
            programs.make_room()  # users may compile an optimiser themselves, whose program here is traced already
            self._numbers[dtype] = leaves
        return leaves

    def bound(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)` as a function of `numbers` and the other arguments."""
        tree, own = self._tree, None if self.shared else (self.method, self.spec)

        @precise
        def program(numbers: list[Any], *arguments: Any) -> Any:
            method, spec = jax.tree.unflatten(
                tree, [a if a.dtype == bool else a.astype(float) for a in map(jnp.asarray, numbers)]
            )
            if own is not None:  # a user's part may read these as Python or NumPy values
                method, spec = own[0], spec.replace(buying=own[1].buying, limits=own[1].limits)
            # `jax.debug_nans` calls this again without tracers. Loops must then run in Python too, to show the line.
            with contextlib.nullcontext() if traced(numbers) else jax.disable_jit():
                return function(adapted(method, 0 if spec.hints is None else spec.outputs), spec, *static, *arguments)

        program.__name__ = function.__name__
        return program

    def kept(self, key: Hashable, make: Callable[[], Any], *, shared: bool = True) -> Any:
        """A compiled program of this structure, made once. One that is not `shared` goes when this setup does."""
        return (_shared if shared and self.shared else self._own).get((self.structure, key), make)

    def forget(self, key: Hashable) -> None:
        (_shared if self.shared else self._own).drop((self.structure, key))

    def jitted(self, function: Callable[..., Any], *static: Any, shared: bool = True) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)`, compiled, as a function of the other arguments."""
        key = (function, static, jax.config.jax_debug_nans)  # type: ignore[attr-defined]
        program = self.kept(key, lambda: jax.jit(self.bound(function, *static)), shared=shared)
        return lambda *arguments: program(self.numbers(), *arguments)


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
