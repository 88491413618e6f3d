"""Our runs: the compiled step in JAX's default precision, at default settings."""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mfosemo_jax as mf
from benchmarks.regret import search, suite
from benchmarks.regret.trajectory import Mean, Method, Trajectory

_Make = Callable[[mf.Problem, int], mf.Optimizer]


@functools.cache
def cut_to_top(problem: mf.Problem) -> mf.Problem:
    """The problem without its cheap fidelities."""

    def cut(outputs: tuple) -> list:
        return [dataclasses.replace(output, costs=output.costs[-1:], levels=None) for output in outputs]

    return dataclasses.replace(
        problem,
        objectives=cut(problem.objectives),
        constraints=cut(problem.constraints),
        evaluate=lambda x, _: problem.evaluate(x, jnp.asarray(problem.top_fidelity)),
    )


def _levels_cut(problem: mf.Problem, optimizer: mf.Optimizer) -> np.ndarray:
    """What turns the optimiser's fidelities into the problem's."""
    return np.subtract(problem.top_fidelity, optimizer.problem.top_fidelity)


def _mean(optimizer: mf.Optimizer, state: object) -> Mean:
    fitted = functools.cache(lambda: optimizer.fit(state))

    def mean(x: np.ndarray) -> np.ndarray:
        batches = np.resize(np.arange(len(x)), (-(-len(x) // search.BATCH), search.BATCH))  # one shape compiles once
        parts = [optimizer.predict(fitted(), x[batch]).mean for batch in batches]
        return np.concatenate(parts, dtype=np.float64)[: len(x)]

    return mean


def steps(
    optimizer: mf.Optimizer, problem: mf.Problem, seed: int, budget: float, most: int = suite.MOST_EVALUATIONS
) -> Iterator[tuple[Any, Any, Any]]:
    """Each state, with the design and the problem's fidelities bought from it. The last state has `None` for both."""
    first, keys = jax.random.split(jax.random.key(seed))
    state, capacity, count = optimizer.init(first, budget=budget * problem.full_cost), optimizer.capacity, 0
    while count < most:
        later, info = optimizer.step(state, jax.random.fold_in(keys, count))
        status = mf.Status(int(info.status))
        if status == mf.Status.FULL and capacity < suite.CAPACITIES[-1]:
            capacity = suite.CAPACITIES[bisect.bisect_right(suite.CAPACITIES, capacity)]
            state = optimizer.grow(state, capacity)
        elif status >= mf.Status.FULL:
            break
        else:
            yield state, np.asarray(info.x), np.asarray(info.fidelity) + _levels_cut(problem, optimizer)
            state, count = later, count + 1
    yield state, None, None


def _search(
    make: _Make, problem: mf.Problem, seed: int, budget: float, most: int = suite.MOST_EVALUATIONS
) -> tuple[Trajectory, dict[int, Mean]]:
    optimizer = make(problem, min(most, suite.CAPACITIES[0]))
    designs, fidelities, means, spent = [], [], {}, 0.0
    for state, x, fidelity in steps(optimizer, problem, seed, budget, most):
        if x is None:
            means[len(designs)] = _mean(optimizer, state)
            break
        cost = problem.cost(fidelity) / problem.full_cost
        if any(spent <= checkpoint + 1e-9 < spent + cost for checkpoint in suite.CHECKPOINTS):
            means[len(designs)] = _mean(optimizer, state)
        designs.append(x)
        fidelities.append(fidelity)
        spent += cost
    return Trajectory.buy(problem, np.array(designs), np.array(fidelities)), means


def _refit(make: _Make, problem: mf.Problem, data: Trajectory) -> Mean:
    optimizer = make(problem, suite.CAPACITIES[0])
    state = optimizer.init(jax.random.key(0))
    if len(data.x) > optimizer.capacity:
        state = optimizer.grow(state, suite.CAPACITIES[bisect.bisect_left(suite.CAPACITIES, len(data.x))])
    for x, fidelity, y in zip(*data, strict=True):  # row by row, since each size of batch would compile
        state = optimizer.observe(state, x, fidelity - _levels_cut(problem, optimizer), y)
    return _mean(optimizer, state)


def _make(name: str, problem: mf.Problem, capacity: int) -> mf.Optimizer:
    if name == "default":
        return mf.optimizer(problem, capacity=capacity)
    if name == "default-top":
        return mf.optimizer(cut_to_top(problem), capacity=capacity)
    if name in suite.RULES:
        return mf.optimizer(problem, acquisition=name, capacity=capacity)
    _, rule, samples = name.split("-")
    return mf.paper_optimizer(problem, acquisition=rule, capacity=capacity, samples=int(samples))


METHODS = {
    name: Method(*(functools.partial(job, functools.partial(_make, name)) for job in (_search, _refit)))
    for name in suite.OURS
}
