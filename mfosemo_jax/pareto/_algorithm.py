"""What both evosax algorithms share: a box of designs, and the checks on what they are told.

evosax's own `init` and `tell` assume one fitness per member, and corrupt `best_solution` when given a matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms.population_based import base
from jaxtyping import Array, PRNGKeyArray, PyTree

from mfosemo_jax import _checks, _limits

# Survival compares all pairs of parents and children, once per objective.
_LARGEST_POPULATION = 4096


def metrics(key: PRNGKeyArray, population: Array, fitness: Array, state: Any, params: Any) -> dict[str, Array]:
    """The second result of `tell`."""
    return {
        "generation_counter": state.generation_counter,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "front_size": state.valid.sum(),
    }


def check_bounds(lower: Any, upper: Any) -> None:
    """Refuse infinite or reversed bounds. Traced ones have no values to check."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lower, upper))):
        return
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(f"lower and upper must be finite, not {low} and {high}.")
    if (low > high).any():
        raise ValueError(f"lower must not exceed upper, but they are {low} and {high}.")


class BoundedAlgorithm(base.PopulationBasedAlgorithm):
    """A population within bounds, with several objectives."""

    def __init__(
        self,
        population_size: int,
        solution: PyTree,
        lower: PyTree = 0.0,
        upper: PyTree = 1.0,
        metrics_fn: Callable[..., Any] = metrics,
    ) -> None:
        population_size = _checks.integer("population_size", population_size, 2)
        _limits.check("members (population_size)", population_size, _LARGEST_POPULATION)
        super().__init__(population_size, solution, metrics_fn=metrics_fn)
        self._dtype = self.solution_flat.dtype
        if self.num_dims == 0 or not jnp.issubdtype(self._dtype, jnp.floating):
            raise ValueError(f"solution must hold floating-point numbers, not {solution!r}.")
        self._lower, self._upper = self._flat_bound("lower", lower), self._flat_bound("upper", upper)
        check_bounds(self._lower, self._upper)

    def _flat_bound(self, name: str, bound: PyTree) -> np.ndarray:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(bound)])
        if flat.size not in (1, self.num_dims):
            raise ValueError(f"{name} must hold 1 number, or {self.num_dims} as solution does, not {flat.size}.")
        return np.broadcast_to(flat.astype(self._dtype), self.num_dims)

    def _designs(self, population: PyTree) -> Array:
        designs = jax.vmap(self._ravel_solution)(population)
        if designs.shape[1] != self.num_dims:
            raise ValueError(f"Members must have {self.num_dims} variables as solution does, not {designs.shape[1]}.")
        return designs.astype(self._dtype)

    def _checked(self, population: PyTree, fitness: Array, violation: Array | None, ranks: tuple[int, ...]) -> Array:
        designs = self._designs(population)
        count = len(designs)
        if jnp.ndim(fitness) not in ranks or len(fitness) != count or fitness.size == 0:
            raise ValueError(f"fitness must have shape ({count}, objectives), not {jnp.shape(fitness)}.")
        if violation is not None and jnp.shape(violation)[:1] != (count,):
            raise ValueError(f"violation must have shape ({count},) or ({count}, m), not {jnp.shape(violation)}.")
        return designs
