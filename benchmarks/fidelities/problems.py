"""Each problem in the descriptions that are compared. All descriptions of a problem have the same truth."""

import dataclasses
import functools
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

import mfosemo_jax as mf
from benchmarks.real import tabulate
from benchmarks.regret.ours import cut_to_top

TABLE = Path(__file__).with_name("cantilever.csv")
# The costs are in proportion to the unknowns, 54 and 2,716.
_ELEMENTS = mf.FidelityRange(8, 96, costs=(1, 50), log=True, integer=True)
_SHARE = mf.FidelityRange(0, 1, costs=(1, math.exp(4.8)))


def _ends(problem: mf.Problem) -> mf.Problem:
    """The problem with two levels, the ends of its range."""
    span = problem.objectives[0].fidelity_range
    return dataclasses.replace(
        problem,
        objectives=[mf.Objective(each.name, span.costs, each.maximize) for each in problem.objectives],
        evaluate=lambda x, level: problem.evaluate(x, jnp.where(level == 0, span.lower, span.upper)),
    )


def _branin_currin_values(x: Array, fidelity: Array) -> Array:
    error, a, b = 1 - fidelity[0], 15 * x[0] - 5, 15 * x[1]
    valley = b - (5.1 / (4 * math.pi**2) - 0.01 * error) * a**2 + (5 / math.pi - 0.1 * error) * a - 6
    branin = valley**2 + 10 * (1 - 1 / (8 * math.pi) - 0.05 * error) * jnp.cos(a) + 10
    ratio = (((2300 * x[0] + 1900) * x[0] + 2092) * x[0] + 60) / (((100 * x[0] + 500) * x[0] + 4) * x[0] + 20)
    currin = (1 - 0.1 * error * jnp.exp(-0.5 / jnp.maximum(x[1], 1e-3))) * ratio
    return jnp.stack([(21 - branin) / 22, (14 - currin) / 15])


def _branin_currin() -> mf.Problem:
    """BoTorch's `MOMFBraninCurrin`, by Irshad, Karsch and Döpp, with the costs of its tutorial."""
    objectives = [mf.Objective(name, _SHARE, maximize=True) for name in ("branin", "currin")]
    return mf.Problem(mf.Box([0, 0], [1, 1]), objectives, _branin_currin_values, (0, 0), coupled=True, name="momf")


def write_table() -> None:
    """Solve each of the suite's plates on the mesh of each rung: a row of heights, mass and deflections."""
    rows = []
    for heights in tabulate.SIMULATORS["cantilever"].designs():
        masses, deflections = zip(*(tabulate.bend(heights, count) for count in _ELEMENTS.rungs), strict=True)
        rows.append([*heights, masses[0], *deflections])
    names = [*tabulate.SIMULATORS["cantilever"].inputs, "mass", *(f"deflection.{count}" for count in _ELEMENTS.rungs)]
    np.savetxt(TABLE, rows, "%.5g", ",", header=",".join(names), comments="")


def _cantilever() -> mf.Problem:
    """The scikit-fem plate, with the number of linear elements along it as the fidelity."""
    heights, mass, deflection = np.split(np.loadtxt(TABLE, delimiter=",", skiprows=1), [5, 6], axis=1)
    rungs = [mf.Objective(name, range(1, 1 + len(_ELEMENTS.rungs))) for name in ("mass", "deflection")]
    table = mf.problems.from_table(heights, rungs, [np.broadcast_to(mass, deflection.shape), deflection], coupled=True)
    return dataclasses.replace(
        table,
        objectives=[mf.Objective(objective.name, _ELEMENTS) for objective in rungs],
        evaluate=lambda x, count: table.evaluate(x, jnp.searchsorted(jnp.array(_ELEMENTS.rungs), count)),
    )


@functools.cache
def load(name: str, description: str) -> mf.Problem:
    """A problem as a `range` or its `ends`, or for ZDT3, bought `together` or with `skipping`."""
    if name == "zdt3":
        return dataclasses.replace(cut_to_top(mf.problems.zdt3()), decoupled=description == "skipping")
    problem = {"branin-currin": _branin_currin, "cantilever": _cantilever}[name]()
    return problem if description == "range" else _ends(problem)


def truth(name: str) -> mf.Problem:
    """The description that scores are computed on."""
    return load(name, "together" if name == "zdt3" else "ends")
