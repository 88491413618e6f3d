"""Runs that use what was already paid for: they continue cheap runs, or take earlier results as hints."""

import dataclasses
import functools
from typing import Any

import jax
import moocore
import numpy as np
import pandas as pd

import mfosemo_jax as mf
from benchmarks import split
from benchmarks.ledger import Ledger
from benchmarks.methods import plain
from benchmarks.problems.case import Case

_HINT_ROWS, _COARSE_ROWS, _KEPT_SHARE = 50, 60, 3


def _run(case: Case, problem: mf.Problem, seed: int, budget: float, **options: Any) -> Ledger:
    ledger = Ledger(case)
    for trial in mf.run(problem, budget * problem.full_cost, seed, args=case.args, **options).trials:
        x = list(trial.x.values()) if isinstance(trial.x, dict) else trial.x
        ledger.add(np.array(x, float), trial.fidelity, trial.y, trial.cost / problem.full_cost)
    return ledger


@functools.cache
def _compiled(evaluate: Any, passing: tuple[int, ...] = ()) -> Any:
    """A task's function for the host. A resumable run reports the values of the epochs that it is `passing`."""
    compiled = jax.jit(lambda x, fidelity, task: evaluate(x, fidelity, args=task))

    def host(x: Any, fidelity: Any, *, args: int, earlier: Any = None) -> Any:
        values = {epochs: compiled(x, np.full(2, epochs), args) for epochs in (*passing, int(fidelity[0]))}
        return (values[fidelity[0]], values) if passing else values[fidelity[0]]

    return host


def resuming(case: Case, seed: int, budget: float) -> Ledger:
    """The default, where a run can be continued and reports the values on its way."""
    objectives = [dataclasses.replace(objective, resumable=True) for objective in case.problem.objectives]
    evaluate = _compiled(case.problem.evaluate, tuple(case.ladder[:, 0].tolist()))
    return _run(case, dataclasses.replace(case.problem, objectives=objectives, evaluate=evaluate), seed, budget)


def halving(case: Case, seed: int, budget: float) -> Ledger:
    """Successive halving over the same rungs, paying only the differences, with as many designs as the budget allows.

    It keeps a third at each rung, by non-dominated sorting and then by hypervolume contribution.
    """
    steps = np.diff([case.price(fidelity) for fidelity in case.ladder], prepend=0)
    shares = float(_KEPT_SHARE) ** -np.arange(len(steps))
    count = next(n for n in range(int(budget / steps[0]), 0, -1) if np.ceil(n * shares) @ steps <= budget)
    ledger, x = Ledger(case), plain.designs(case, seed, count)
    for fidelity, step, share in zip(case.ladder, steps, shares, strict=True):
        y = case.values(x := x[: int(np.ceil(count * share))], fidelity)
        for row in zip(x, y, strict=True):
            ledger.add(row[0], fidelity, row[1], step)
        ranks, worth = moocore.pareto_rank(losses := case.losses(y)), np.zeros(len(y))
        for rank in np.unique(ranks):
            worth[ranks == rank] = moocore.hv_contributions(losses[ranks == rank], ref=1.1 * losses.max(axis=0))
        x = x[np.lexsort([-worth, ranks])]
    return ledger


def hinted(case: Case, seed: int, budget: float, shuffle: bool = False) -> Ledger:
    """The default, given 50 Sobol points of each of three other tasks of the tuning set, which the seed draws."""
    rng, tables = np.random.default_rng(seed), []
    others = [int(name.partition("-")[2]) for name in split.tuning(split.LCBENCH)]
    for task in rng.choice([task for task in others if task != case.args], 3, replace=False):
        x = plain.designs(case, int(rng.integers(2**31)), _HINT_ROWS)
        y = dataclasses.replace(case, args=int(task)).values(x)
        names = [*case.problem.space.names, *(output.name for output in case.problem.outputs)]
        tables.append(pd.DataFrame(np.hstack([x, rng.permutation(y) if shuffle else y]), columns=names))
    problem = dataclasses.replace(case.problem, evaluate=_compiled(case.problem.evaluate))
    return _run(case, problem, seed, budget, hints=tables)


def coarse(case: Case, seed: int, budget: float, shuffle: bool = False) -> Ledger:
    """The default, given 60 Sobol points at the lowest fidelity of the same simulator."""
    rng = np.random.default_rng(seed)
    y = case.values(x := plain.designs(case, int(rng.integers(2**31)), _COARSE_ROWS), case.ladder[0])
    names = [*case.problem.space.names, *(output.name for output in case.problem.outputs)]
    table = pd.DataFrame(np.hstack([x, rng.permutation(y) if shuffle else y]), columns=names)
    return _run(case, case.problem, seed, budget, hints=[table])


METHODS = {
    "coarse": coarse,
    "coarse-shuffled": functools.partial(coarse, shuffle=True),
    "resuming": resuming,
    "halving": halving,
    "hinted": hinted,
    "shuffled": functools.partial(hinted, shuffle=True),
}
