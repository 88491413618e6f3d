"""Pareto dominance, hypervolume, multi-objective algorithms, and the solvers of a method. Objectives are minimised."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfosemo_jax.pareto._directions import ReferenceDirections
    from mfosemo_jax.pareto._dominance import crowding, non_dominated, ranks
    from mfosemo_jax.pareto._elitist import Elitist
    from mfosemo_jax.pareto._hypervolume import hypervolume
    from mfosemo_jax.pareto._nsga2 import NSGA2, Population, nsga2
    from mfosemo_jax.pareto._solvers import DirectionSolver, NSGA2Solver, Solver, Task
    from mfosemo_jax.pareto._strategies import StrategySolver

# Names load on first use: `hypervolume` needs no JAX, and only the algorithms pay for importing evosax.
_HOMES = {
    "DirectionSolver": "_solvers",
    "Elitist": "_elitist",
    "NSGA2": "_nsga2",
    "NSGA2Solver": "_solvers",
    "Population": "_nsga2",
    "ReferenceDirections": "_directions",
    "Solver": "_solvers",
    "StrategySolver": "_strategies",
    "Task": "_solvers",
    "crowding": "_dominance",
    "hypervolume": "_hypervolume",
    "non_dominated": "_dominance",
    "nsga2": "_nsga2",
    "ranks": "_dominance",
}

__all__ = [
    "NSGA2",
    "DirectionSolver",
    "Elitist",
    "NSGA2Solver",
    "Population",
    "ReferenceDirections",
    "Solver",
    "StrategySolver",
    "Task",
    "crowding",
    "hypervolume",
    "non_dominated",
    "nsga2",
    "ranks",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
