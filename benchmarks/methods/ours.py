"""This library's runs: the compiled step under `vmap`, over seeds, budgets and the problems of a family."""

import dataclasses
import functools
import runpy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import mfosemo_jax as mf
from benchmarks.ledger import Ledger
from benchmarks.problems.case import Case
from mfosemo_jax._host import compiling

# Each capacity compiles once. A chunk's width depends on nothing else, so no run depends on which others are made.
_WIDTHS = {64: 4, 128: 2, 256: 1, 384: 1, 512: 1, 1024: 1, 2048: 1, 4096: 1}
_ROUND, _GROUP = 4, 4  # the steps of a call, and the runs that end before the next ones start


def method_of(name: str) -> mf.Method:
    """`default`, a baseline, `paper-RULE`, `paper-RULE-SAMPLES`, or `FILE.py:NAME` for a `Method` of your own."""
    if ":" in name:
        path, _, variable = name.rpartition(":")
        if not isinstance(method := runpy.run_path(path).get(variable), mf.Method):
            raise ValueError(f"{path} has no Method called {variable!r}.")
        return method
    if name.startswith("paper-"):
        _, rule, *samples = name.split("-")
        return mf.Method.paper(rule, *map(int, samples))
    if name == "hvkg":  # it aims at the predicted front, so like the two stages it keeps 60% of the budget to measure
        return dataclasses.replace(mf.Method.baseline(name), policy=mf.policy.Confirm(0.6))
    return mf.Method() if name == "default" else mf.Method.baseline(name.removeprefix("own-"))


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """With the code generator of `mf.sweep`, which compiles sooner, but fully optimised, since these runs are long."""
    options = dict(compiling.options(compiling.device(), small=False))
    return jax.jit(function, compiler_options={name: options[name] for name in options if "level" not in name})


class _Run(NamedTuple):
    state: Any
    seed: Any
    count: Any
    reference: Any
    args: Any


def _advance(problem: mf.Problem, method: mf.Method, run: _Run) -> tuple[Any, Any]:
    optimizer = mf.optimizer(dataclasses.replace(problem, reference=tuple(run.reference)), method=method)

    def step(state: Any, number: jax.Array) -> tuple[Any, Any]:
        return optimizer.step(state, jax.random.fold_in(jax.random.key(run.seed), 1 + run.count + number), run.args)

    return jax.lax.scan(step, run.state, np.arange(_ROUND))


def _row(batch: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _enter(ledger: Ledger, info: Any) -> None:
    case = ledger.case
    x = np.array([info.x[name] for name in case.problem.space.names] if isinstance(info.x, dict) else info.x, float)
    ledger.add(x if case.rows is None else case.rows[np.abs(case.rows - x).sum(axis=1).argmin()], info.fidelity, info.y)


def sweep(
    method: mf.Method, jobs: Sequence[tuple[Case, int, float]], most: int | None = None
) -> Iterator[tuple[int, Ledger]]:
    """Run each case with its seed and its budget, for at `most` so many evaluations. Yield its position and those."""
    one = functools.partial(_advance, jobs[0][0].problem, method)

    @_jit
    def advance(batch: _Run) -> tuple[Any, Any]:
        if len(batch.seed) > 1:
            return jax.vmap(one)(batch)
        return jax.tree.map(lambda leaf: leaf[None], one(_row(batch, 0)))  # a lone run is faster without vmap

    for first in range(0, len(jobs), _GROUP):
        for position, ledger in _finish(advance, method, jobs[first : first + _GROUP], most):
            yield first + position, ledger


def _finish(
    advance: Callable[[_Run], Any], method: mf.Method, jobs: Sequence[tuple[Case, int, float]], most: int | None
) -> Iterator[tuple[int, Ledger]]:
    live, ledgers = {}, [Ledger(case) for case, _, _ in jobs]
    for position, (case, seed, budget) in enumerate(jobs):
        optimizer = mf.optimizer(case.problem, method=method, capacity=min(_WIDTHS))
        state = optimizer.init(jax.random.fold_in(jax.random.key(seed), 0), budget * case.problem.full_cost)
        live[position] = _Run(state, np.uint32(seed), 0, np.array(case.problem.reference), case.args)
    count = 0
    while live:
        capacity = next(size for size in _WIDTHS if size >= count + _ROUND)
        if count in _WIDTHS:
            live = {at: run._replace(state=optimizer.grow(run.state, capacity)) for at, run in live.items()}
        waiting, width = list(live), _WIDTHS[capacity]
        for chunk in (waiting[first : first + width] for first in range(0, len(waiting), width)):
            runs = [live[position]._replace(count=count) for position in chunk]
            idle = runs[0]._replace(state=runs[0].state._replace(budget=np.negative(runs[0].state.budget)))
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *runs, *[idle] * (width - len(runs)))
            states, infos = jax.device_get(advance(batch))
            for place, position in enumerate(chunk):
                live[position], own = live[position]._replace(state=_row(states, place)), _row(infos, place)
                for step in np.flatnonzero(own.status < mf.Status.FULL):
                    _enter(ledgers[position], _row(own, step))
                if own.status[-1] >= mf.Status.FULL or count + _ROUND == most:
                    del live[position]
                    yield position, ledgers[position]
        count += _ROUND
