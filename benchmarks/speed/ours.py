"""Timings of this library, at its default settings and on JAX's default device."""

import dataclasses
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import qmc

import mfosemo_jax as mf
from benchmarks.store import Record

_TIMED, _MOST_STEPS, _SEEDS = 24, 84, 16
_TOP_PERIOD, _QUERIES = 20, 5


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _per_step(step: Callable[..., Any], state: Any, keys: jax.Array) -> float:
    """The mean milliseconds of a run's last steps."""
    times = []
    for key in list(keys):
        seconds, (state, info) = _timed(step, state, key)
        times.append(1e3 * seconds)
    if np.any(info.status >= mf.Status.FULL):
        raise RuntimeError("The run ended early, so its last steps did no work.")
    return statistics.fmean(times[-_TIMED:])


def step(problem: str, batch: bool, capacity: int = 128, method: str = "") -> Record:
    """What `jit(step)` costs, and with `batch` what a seed of a `vmap` does, as a share of a single run."""
    opt = mf.optimizer(
        mf.problems.get(problem), capacity=capacity, method=mf.Method.baseline(method) if method else None
    )
    keys = jax.random.split(jax.random.key(0), (_SEEDS, 1 + min(capacity, _MOST_STEPS)))
    tracing, lowered = _timed(jax.jit(opt.step).lower, opt.init(keys[0, 0]), keys[0, 0])
    compiling, compiled = _timed(lowered.compile)

    def single(seeds: jax.Array) -> float:
        return statistics.fmean(_per_step(compiled, opt.init(own[0]), own[1:]) for own in seeds)

    found = {"compile": tracing + compiling, "megabytes": _peak_megabytes(), "lines": lowered.as_text().count("\n")}
    found |= {"ms": single(keys[: 4 if batch else 2])}
    if batch:  # between single runs, so that a change in the machine's speed meets both
        states = jax.vmap(opt.init)(keys[:, 0])
        together = jax.jit(jax.vmap(opt.step)).lower(states, keys[:, 0]).compile()
        before, each, after = single(keys[:4]), _per_step(together, states, keys.T[1:]) / _SEEDS, single(keys[4:8])
        found["batch"] = 2 * each / (before + after)
    return found


def study(count: int, model: str) -> Record:
    """A large study: the seconds of its first query and of later ones, and its error."""
    objectives = [mf.Objective(name, (1, 1000)) for name in ("f1", "f2")]
    problem = dataclasses.replace(mf.problems.dtlz2(objectives=2, inputs=6), objectives=objectives)
    method, rng = mf.Method(model=mf.models.GP()) if model == "exact" else mf.Method(), np.random.default_rng(0)
    values = jax.jit(jax.vmap(lambda x, level: problem.evaluate(x, level.repeat(2))))
    with tempfile.TemporaryDirectory() as folder:
        opened = mf.Study(Path(folder) / "study.db", problem, method=method)

        def add(x: np.ndarray, levels: np.ndarray) -> None:
            table, header = np.column_stack([x, levels, values(x, levels)]), [*problem.space.names, "fidelity,f1,f2"]
            np.savetxt(path := Path(folder) / "rows.csv", table, "%.9g", ",", header=",".join(header), comments="")
            opened.import_table(path)

        def query() -> float:
            seconds, trial = _timed(opened.ask)
            opened.cancel(trial.id)
            return seconds

        designs = qmc.Sobol(6, rng=0).random_base2(count.bit_length())[:count]
        add(designs, rng.permutation(np.arange(count) % _TOP_PERIOD == 0).astype(int))
        found = {"first": query(), "query": statistics.median(query() for _ in range(_QUERIES))}
        found["megabytes"] = _peak_megabytes()
        x = rng.random((512, 6))
        truth = np.asarray(values(x, np.ones(len(x), int)))
        return found | {"error": float(np.sqrt(np.mean((opened.result().predict(x).mean - truth) ** 2)) / truth.std())}
