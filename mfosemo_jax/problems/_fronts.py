"""The true Pareto fronts of the built-in problems."""

import functools
from collections.abc import Callable

import jax
import moocore
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem
from mfosemo_jax.pareto._archive import even_steps

Floats = NDArray[np.float64]

_SIZE, _ROUNDS = 2**15, 24
_ROCKETS = 2**9  # in a round, since each is an ODE solve


def _losses(problem: Problem) -> Callable[[Floats], Floats]:
    """The objectives of designs as losses, which are NaN where one fails or is infeasible."""
    count, top, evaluate = len(problem.objectives), np.array(problem.top_fidelity), problem.evaluate
    many = jax.jit(jax.vmap(lambda x: evaluate(x, top)))  # type: ignore[misc]
    upper = np.array([constraint.upper for constraint in problem.constraints], float)

    def losses(x: Floats) -> Floats:
        with jax.enable_x64(True):
            y = np.asarray(many(x))
        return np.where(
            np.all(y[:, count:] <= upper[None], axis=1, keepdims=True), y[:, :count] * _signs(problem), np.nan
        )

    return losses


def _signs(problem: Problem) -> Floats:
    return np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])


def _spread(inputs: int, size: int = _SIZE) -> Floats:
    return (0.5 + np.outer(np.arange(size), even_steps(inputs))) % 1


def _searched(losses: Callable[[Floats], Floats], inputs: int, size: int) -> Floats:
    """Perturb the best designs so far, by steps of every size. Where there are too many, the most crowded go."""
    rng, new = np.random.default_rng(0), np.clip(1.1 * _spread(inputs, size) - 0.05, 0, 1)
    x, y = new[:0], losses(new)[:0]
    for _ in range(_ROUNDS):
        found = losses(new)
        sound = np.isfinite(found).all(axis=1)
        x, y = np.concatenate([x, new[sound]]), np.concatenate([y, found[sound]])
        kept = np.flatnonzero(moocore.is_nondominated(y))
        kept = kept[np.argsort(-moocore.hv_contributions(y[kept], ref=y[kept].max(axis=0) + 1))[:_SIZE]]
        x, y = x[kept], y[kept]
        steps = rng.standard_normal(new.shape) * 10 ** rng.uniform(-4, -1, (size, 1)) * (rng.random(new.shape) < 0.6)
        new = np.clip(x[rng.integers(len(x), size=size)] + steps, 0, 1)
    return y


@functools.cache
def front_of(problem: Problem) -> Floats:
    """The front of a built-in problem: the image of its Pareto set where that is known, and otherwise by search."""
    inputs, count, losses = len(problem.space.names), len(problem.objectives), _losses(problem)
    # The inputs after the first few only lead away from the front.
    best = {"zdt3": 0.0, "dtlz1": 0.5, "dtlz2": 0.5}.get((problem.name or "").partition("-")[0])
    if best is None:
        y = _searched(losses, inputs, _ROCKETS if problem.name == "rocket" else _SIZE)
    else:
        y = losses(
            np.pad(
                np.clip(1.02 * _spread(count - 1) - 0.01, 0, 1), [(0, 0), (0, inputs - count + 1)], constant_values=best
            )
        )
        y = moocore.filter_dominated(y) if count <= 3 else y
    return y[np.argsort(y[:, 0])] * _signs(problem)
