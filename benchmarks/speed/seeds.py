"""Times a sweep against single runs of its first seeds."""

import jax

import mfosemo_jax as mf
from benchmarks.speed import machine
from benchmarks.speed.blocks import Entry, timed
from mfosemo_jax._host import compiling
from mfosemo_jax._host.engine import key_for
from mfosemo_jax._trials.capacity import capacity_for

_SINGLE_RUNS = 8


def compare(seeds: int, budget: float) -> Entry:
    """Seconds per evaluation on Branin-Currin: of a sweep, and of single runs just before and after it."""
    problem = mf.problems.branin_currin()
    optimizer = mf.optimizer(problem, capacity=capacity_for(1))
    step = jax.jit(optimizer.step, compiler_options=compiling.options(compiling.device(), small=False))

    def single(seed: int) -> int:
        state, count = optimizer.init(key_for(seed, 0), budget), 0
        while True:
            state, info = step(state, key_for(seed, count + 1))
            if (status := int(info.status)) == mf.Status.FULL:
                state = optimizer.grow(state, capacity_for(count + 1))
            elif status > mf.Status.FULL:
                return count
            else:
                count += 1

    single_start = timed(lambda: single(0))[0]
    # The budget is an argument of the compiled code, so the shortest sweep compiles it.
    sweep_start = timed(lambda: mf.sweep(problem, optimizer.initial_cost, seeds))[0]
    before, first = timed(lambda: sum(map(single, range(_SINGLE_RUNS))))
    whole, results = timed(lambda: mf.sweep(problem, budget, seeds))
    after, second = timed(lambda: sum(map(single, range(_SINGLE_RUNS, 2 * _SINGLE_RUNS))))
    evaluations = sum(len(result.trials) for result in results)
    return {
        "single": {clock: (before[clock] + after[clock]) / (first + second) for clock in whole},
        "sweep": {clock: seconds / evaluations for clock, seconds in whole.items()},
        "single_start": single_start,
        "sweep_start": sweep_start,
        "evaluations": evaluations,
        "capacity": results._states.rows.used.shape[1],
        "machine": machine.describe(),
    }
