"""Solvers compared on functions drawn from a posterior: `python -m benchmarks.speed.solvers`."""

import dataclasses
import statistics
import time
from typing import Any

import jax
import numpy as np
from evosax import algorithms

import mfosemo_jax as mf
from mfosemo_jax._optimizer import scoring
from mfosemo_jax._optimizer.facts import Facts
from mfosemo_jax._optimizer.spec import Spec

_PROBLEMS, _STATES, _VALUES = ("branin-currin", "zdt3", "dtlz2"), 16, 32
_SOLVERS = {
    "DirectionSolver": mf.pareto.DirectionSolver(),
    "DirectionSolver(rounds=12)": mf.pareto.DirectionSolver(rounds=12),
    "CMA-ES": mf.pareto.StrategySolver(algorithms.CMA_ES),
    "differential evolution": mf.pareto.StrategySolver(algorithms.DifferentialEvolution),
    "SNES": mf.pareto.StrategySolver(algorithms.SNES),
}


def _front(method: mf.Method, spec: Spec, state: Any, fitted: Any, key: jax.Array) -> jax.Array:
    """The sampled fronts' values, `[functions, points, objectives]`."""
    values = scoring.sample(method, Facts(spec, state), fitted, key).fronts.values
    return values.T.reshape(-1, method.samples, spec.objectives).swapaxes(0, 1)


def _compare(problem: mf.Problem) -> dict[str, tuple[float, float]]:
    """For each solver, the mean share of the best hypervolume that it misses, and its median seconds."""
    opt, rng, cases = mf.optimizer(problem, capacity=64), np.random.default_rng(0), []
    for key in jax.random.split(jax.random.key(0), _STATES):
        x = rng.random((_VALUES, len(problem.space.names)))
        levels = np.outer(np.arange(_VALUES) % 4 == 0, problem.top_fidelity)
        state = opt.observe(opt.init(key), x, levels, jax.vmap(problem.evaluate)(x, levels))
        cases.append((*opt._updated(state), key))
    methods = {name: dataclasses.replace(opt.method, solver=solver) for name, solver in _SOLVERS.items()}
    programs = {name: mf.optimizer(problem, method=each)._setup.jitted(_front) for name, each in methods.items()}
    fronts, seconds = {name: [] for name in programs}, {name: [] for name in programs}
    for state, fitted, key in cases:  # in turns, so that a change in the machine's speed meets them all
        for name, program in programs.items():
            began, values = time.perf_counter(), jax.block_until_ready(program(state, fitted, key))
            fronts[name].extend(np.asarray(values))
            seconds[name].append(time.perf_counter() - began)
    found = np.array(list(fronts.values()))
    corners = found.min(axis=(0, 2)) - 0.1 * np.ptp(found, axis=(0, 2)) - 0.01
    volumes = np.array(
        [[mf.pareto.hypervolume(*pair, True) for pair in zip(own, corners, strict=True)] for own in found]
    )
    missed = np.mean(1 - volumes / volumes.max(axis=0), axis=1)
    return {name: (share, statistics.median(seconds[name])) for name, share in zip(programs, missed, strict=True)}


def main() -> None:
    """Print a table of each solver's shortfall from the best of them, and of its time over the default's."""
    found = [_compare(mf.problems.get(name)) for name in _PROBLEMS]
    print(f"| Solver | {' | '.join(_PROBLEMS)} |\n{'| --- ' * (1 + len(found))}|")
    for name in _SOLVERS:
        cells = (f"{each[name][0]:.1%} in {each[name][1] / each['DirectionSolver'][1]:.1f} ×" for each in found)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
