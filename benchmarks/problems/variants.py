"""The tabulated simulators, and problems whose cheap source is spoilt or taken away."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import mfosemo_jax as mf
from benchmarks.problems.case import Case
from benchmarks.problems.tabulate import SIMULATORS, TABLES

KINDS = ("useless", "misleading", "dear")
_COSTS = {"battery": (1, 8), "cantilever": (1, 10), "forest": (1, 3, 9)}


def base(name: str) -> str:
    """The problem with the same top fidelity, and so the same front, whose cheap source is sound."""
    return next((name.removesuffix(f"-{kind}") for kind in KINDS if name.endswith(f"-{kind}")), name.partition("@")[0])


def read_table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A simulator's designs `[rows, inputs]` and values `[outputs, rows, fidelities]`."""
    simulator, table = SIMULATORS[name], np.loadtxt(TABLES / f"{name}.csv", delimiter=",", skiprows=1)
    designs, values = np.split(table, [len(simulator.inputs)], axis=1)
    return designs, values.reshape(len(table), len(simulator.outputs), -1).swapaxes(0, 1)


def _tabulated(name: str, kind: str) -> mf.Problem:
    simulator, (designs, values) = SIMULATORS[name], read_table(name)
    if kind == "useless":
        values[:, :, 0] = values[:, np.random.default_rng(0).permutation(len(designs)), 0]
    if kind == "misleading":
        # Scaling a cantilever leaves mass³ × deflection as it is, so that rates its shape. The best fifth is mirrored.
        rating = values[0, :, -1] ** 3 * values[1, :, -1]
        values[1, :, 0] *= np.maximum(np.quantile(rating, 0.2) / rating, 1) ** 2
    objectives = [mf.Objective(output, _COSTS[name], maximize=name == "battery") for output in simulator.outputs]
    return mf.problems.from_table(designs, objectives, list(values), input_names=simulator.inputs, coupled=True)


def _branin_currin(kind: str) -> mf.Problem:
    """If it is misleading, the cheap values of a design inside the reference point are worse by twice its margin."""
    sound = mf.problems.branin_currin()

    def evaluate(x: Array, fidelity: Array) -> Array:
        truth = sound.evaluate(x, jnp.asarray(sound.top_fidelity))
        reference = jnp.asarray(sound.reference, truth.dtype)
        margin = jnp.maximum(jnp.min(1 - truth / reference), 0)
        return sound.evaluate(x, fidelity) + jnp.where(jnp.asarray(fidelity) == 0, 2 * margin * reference, 0)

    return dataclasses.replace(sound, evaluate=evaluate) if kind == "misleading" else sound


def problem(name: str) -> mf.Problem:
    """A tabulated simulator, or `cantilever` or `branin-currin` with one of `KINDS` as a suffix."""
    kind = name.removeprefix(base(name)).lstrip("-")
    made = _branin_currin(kind) if base(name) == "branin-currin" else _tabulated(base(name), kind)
    if kind == "dear":
        made = dataclasses.replace(made, objectives=[mf.Objective(each.name, (8, 10)) for each in made.objectives])
    return dataclasses.replace(made, name=name)


@functools.cache
def _at(evaluate: Callable[..., Array], fidelity: tuple[float, ...]) -> Callable[..., Array]:
    return lambda x, _, **named: evaluate(x, jnp.asarray(fidelity), **named)


def one_setting(case: Case, level: int) -> Case:
    """A simulator with a grid, left with one of its cheap settings. `NAME@LEVEL` is its name."""
    whole, levels, simulate = case.problem, np.array([level, case.problem.top_fidelity[0]]), case.simulate
    costs = np.take(whole.objectives[0].costs, levels)
    made = dataclasses.replace(
        whole,
        objectives=[mf.Objective(each.name, costs, each.maximize) for each in whole.objectives],
        evaluate=lambda x, fidelity: whole.evaluate(x, jnp.asarray(levels)[fidelity]),
    )
    return dataclasses.replace(case, problem=made, simulate=lambda x, own, seed: simulate(x, levels[own], seed))


def top_only(case: Case) -> Case:
    """The case without its cheap fidelities."""

    def alone(output: Any) -> Any:
        noise = output.noise[-1] if isinstance(output.noise, tuple) else output.noise
        return dataclasses.replace(output, costs=output.costs[-1:], noise=noise, levels=None, fidelity_range=None)

    whole, top, simulate = case.problem, tuple(case.ladder[-1].tolist()), case.simulate
    objectives, constraints = [*map(alone, whole.objectives)], [*map(alone, whole.constraints)]
    made = dataclasses.replace(whole, objectives=objectives, constraints=constraints, evaluate=_at(whole.evaluate, top))
    return dataclasses.replace(case, problem=made, simulate=simulate and (lambda x, _, seed: simulate(x, top[0], seed)))
