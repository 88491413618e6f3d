"""Making an evosax algorithm, and the loop of asking, evaluating and telling that drives it."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfosemo_jax import _meshes


@functools.lru_cache(maxsize=16)
def algorithm_of(module: str, name: str, population: int, inputs: int, dtype: Any) -> Any:
    """An evosax algorithm, which is slow to import. Equal ones share their traces.

    It outlives the trace that it is made in, as do the arrays that evosax makes on import, so none may be a tracer
    or lie on a mesh.
    """
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), jax.ensure_compile_time_eval(), lenient():
        kind = getattr(importlib.import_module(f"mfosemo_jax.pareto.{module}"), name)
        return kind(population, np.zeros(inputs, dtype))


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """evosax relies on NumPy's promotion rules, which the user may have switched off."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def evolve(
    algorithm: Any, state: Any, params: Any, evaluate: Callable[..., Any], key: Array, rounds: int, ahead: bool = False
) -> Any:
    """Drive an evosax algorithm for some rounds. `evaluate` gives the members as evaluated, fitness and violation.

    With `ahead`, children wait in the carry for their turn. Otherwise XLA may fuse their breeding into the function
    and repeat it for each term there, which makes a kernel sum after NSGA-II seven times slower.
    """

    def advance(carry: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], None]:
        own = jax.random.fold_in(key, number)
        children, state = carry if ahead else algorithm.ask(own, carry[1], params)
        x, fitness, violation = evaluate(children)
        state, _ = algorithm.tell(key, x, fitness, state, params, violation)  # which draws nothing
        return algorithm.ask(own, state, params) if ahead else (None, state), None

    first = algorithm.ask(jax.random.fold_in(key, rounds), state, params) if ahead else (None, state)
    return _meshes.scan(advance, first, jnp.arange(rounds, dtype=jnp.int32))[0][1]
