"""Pareto dominance, hypervolume, multi-objective algorithms, and the solvers of a method. Objectives are minimised."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfosemo_jax.pareto._algorithms import Elitist, ReferenceDirections
    from mfosemo_jax.pareto._dominance import crowding, non_dominated, ranks
    from mfosemo_jax.pareto._hypervolume import hypervolume
    from mfosemo_jax.pareto._nsga2 import NSGA2, Population, nsga2
    from mfosemo_jax.pareto._solvers import DirectionSolver, NSGA2Solver, Solver, StrategySolver, Task

# Names load on first use: `hypervolume` needs no JAX, and only the algorithms pay for importing evosax.
_HOMES = {
    "_algorithms": ("Elitist", "ReferenceDirections"),
    "_dominance": ("crowding", "non_dominated", "ranks"),
    "_hypervolume": ("hypervolume",),
    "_nsga2": ("NSGA2", "Population", "nsga2"),
    "_solvers": ("DirectionSolver", "NSGA2Solver", "Solver", "StrategySolver", "Task"),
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
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
