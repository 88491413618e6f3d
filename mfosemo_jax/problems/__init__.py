"""Benchmark problems with their true fronts, and problems made from tables of measurements."""

import functools
from collections.abc import Callable

import jax
import moocore
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem
from mfosemo_jax.pareto._archive import lattice
from mfosemo_jax.problems._datasets import hls, lcbench, nmt, noc
from mfosemo_jax.problems._formulas import (
    branin_currin,
    branin_currin_constrained,
    branin_currin_failing,
    branin_currin_useless,
    dtlz1,
    dtlz2,
    rocket,
    shekel_park_park,
    zdt3,
)
from mfosemo_jax.problems._table import from_table

__all__ = [
    "branin_currin",
    "branin_currin_constrained",
    "branin_currin_failing",
    "branin_currin_useless",
    "dtlz1",
    "dtlz2",
    "from_table",
    "get",
    "hls",
    "lcbench",
    "names",
    "nmt",
    "noc",
    "rocket",
    "shekel_park_park",
    "true_front",
    "zdt3",
]

Floats = NDArray[np.float64]

_SIZE, _ROUNDS = 2**15, 24
_ROCKETS = 2**9  # in a round, since each is an ODE solve
_FACTORIES: dict[str, Callable[[], Problem]] = {
    "branin-currin": branin_currin,
    "branin-currin-useless": branin_currin_useless,
    "branin-currin-constrained": branin_currin_constrained,
    "branin-currin-failing": branin_currin_failing,
    "shekel-park-park": shekel_park_park,
    "zdt3": zdt3,
    "dtlz1": dtlz1,
    "dtlz2": dtlz2,
    "dtlz2-6": functools.partial(dtlz2, objectives=6),
    "rocket": rocket,
}


def names() -> tuple[str, ...]:
    """The names that `get` accepts."""
    return tuple(_FACTORIES)


def get(name: str) -> Problem:
    """The built-in problem of that name."""
    return _FACTORIES[_checks.option("problem", name, _FACTORIES)]()


def true_front(name: str) -> Floats:
    """Up to 32,768 points of a built-in problem's true Pareto front, as values `[points, objectives]`.

    They miss under 0.03% of its hypervolume in two objectives, and 0.6% in three. The rocket's outputs jump where a
    launch reaches an orbit, so its front is the best that a search finds.
    """
    return _front_of(get(name)).copy()


def _losses(problem: Problem) -> Callable[[Floats], Floats]:
    """The objectives of designs as losses, which are NaN where one fails or is infeasible."""
    count, top, evaluate = len(problem.objectives), np.array(problem.top_fidelity), problem.evaluate
    many = jax.jit(jax.vmap(lambda x: evaluate(x, top)))  # type: ignore[misc]
    upper = np.array([constraint.upper for constraint in problem.constraints], float)

    def losses(x: Floats) -> Floats:
        with jax.enable_x64(True):
            y = np.asarray(many(x))
        feasible = np.all(y[:, count:] <= upper[None], axis=1, keepdims=True)
        return np.where(feasible, y[:, :count] * _signs(problem), np.nan)

    return losses


def _signs(problem: Problem) -> Floats:
    return np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])


def _searched(losses: Callable[[Floats], Floats], inputs: int, size: int) -> Floats:
    """Perturb the best designs so far, by steps of every size. Where there are too many, the most crowded go."""
    rng, new = np.random.default_rng(0), np.clip(1.1 * lattice(size, inputs, 0.5) - 0.05, 0, 1)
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
def _front_of(problem: Problem) -> Floats:
    """The front of a built-in problem: the image of its Pareto set where that is known, and otherwise by search."""
    inputs, count, losses = len(problem.space.names), len(problem.objectives), _losses(problem)
    # The inputs after the first few only lead away from the front.
    best = {"zdt3": 0.0, "dtlz1": 0.5, "dtlz2": 0.5}.get((problem.name or "").partition("-")[0])
    if best is None:
        y = _searched(losses, inputs, _ROCKETS if problem.name == "rocket" else _SIZE)
    else:
        leading = np.clip(1.02 * lattice(_SIZE, count - 1, 0.5) - 0.01, 0, 1)
        y = losses(np.pad(leading, [(0, 0), (0, inputs - count + 1)], constant_values=best))
        y = moocore.filter_dominated(y) if count <= 3 else y
    return y[np.argsort(y[:, 0])] * _signs(problem)
