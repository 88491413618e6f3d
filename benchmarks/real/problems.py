"""The problems by name, and the variants with a bad cheap source."""

import dataclasses
import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

import mfosemo_jax as mf
from benchmarks.real import engineering
from benchmarks.real.tabulate import SIMULATORS, TABLES
from benchmarks.regret import suite as regret_suite

_COSTS = {"battery": (1, 8), "cantilever": (1, 10), "forest": (1, 3, 9)}
_DEAR = (8, 10)


def read_table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A simulator's designs `[rows, inputs]` and values `[outputs, rows, fidelities]`."""
    simulator, table = SIMULATORS[name], np.loadtxt(TABLES / f"{name}.csv", delimiter=",", skiprows=1)
    designs, values = np.split(table, [len(simulator.inputs)], axis=1)
    return designs, values.reshape(len(table), len(simulator.outputs), -1).swapaxes(0, 1)


def _tabulated(name: str, kind: str = "") -> mf.Problem:
    simulator, (designs, values) = SIMULATORS[name], read_table(name)
    if kind == "useless":
        values[:, :, 0] = values[:, np.random.default_rng(0).permutation(len(designs)), 0]
    if kind == "misleading":
        # Scaling a cantilever leaves mass³ × deflection as it is, so that rates its shape. The best fifth is mirrored.
        rating = values[0, :, -1] ** 3 * values[1, :, -1]
        values[1, :, 0] *= np.maximum(np.quantile(rating, 0.2) / rating, 1) ** 2
    costs = _DEAR if kind == "dear" else _COSTS[name]
    objectives = [mf.Objective(output, costs, maximize=name == "battery") for output in simulator.outputs]
    return mf.problems.from_table(
        designs, objectives, list(values), input_names=simulator.inputs, coupled=True, name=f"{name}-{kind}".strip("-")
    )


def _misleading_branin_currin() -> mf.Problem:
    """The cheap values of a design inside the reference point are worse by twice its margin."""
    problem = mf.problems.branin_currin()

    def evaluate(x: Array, fidelity: Array) -> Array:
        truth = problem.evaluate(x, jnp.asarray(problem.top_fidelity))
        reference = jnp.asarray(problem.reference, truth.dtype)
        margin = jnp.maximum(jnp.min(1 - truth / reference), 0)
        return problem.evaluate(x, fidelity) + jnp.where(jnp.asarray(fidelity) == 0, 2 * margin * reference, 0)

    return dataclasses.replace(problem, evaluate=evaluate, name="branin-currin-misleading")


def _dear_branin_currin() -> mf.Problem:
    problem = mf.problems.branin_currin()
    objectives = [mf.Objective(objective.name, _DEAR) for objective in problem.objectives]
    return dataclasses.replace(problem, objectives=objectives, name="branin-currin-dear")


_FACTORIES = {
    **{name: functools.partial(_tabulated, name) for name in SIMULATORS},
    "welded-beam": engineering.welded_beam,
    "disc-brake": engineering.disc_brake,
    "two-bar-truss": engineering.two_bar_truss,
    "vehicle-crash": engineering.vehicle_crash,
    "branin-currin-misleading": _misleading_branin_currin,
    "branin-currin-dear": _dear_branin_currin,
    **{
        f"cantilever-{kind}": functools.partial(_tabulated, "cantilever", kind)
        for kind in ("useless", "misleading", "dear")
    },
}


@functools.cache
def load(name: str, data: Path | None = None) -> mf.Problem:
    """A problem of the suite. The measured tables are read from the folder `data`."""
    return _FACTORIES[name]() if name in _FACTORIES else regret_suite.load(name, data)
