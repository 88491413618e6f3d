"""Times our step and our sweep, in JAX's default precision and on its default device."""

import copy
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mfosemo_jax as mf
from benchmarks.speed import data
from benchmarks.speed.suite import OBSERVATIONS
from mfosemo_jax._trials.capacity import capacity_for

_STEP_SECONDS = 1.5


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def _device_memory() -> dict[str, int]:
    peaks = [(device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in jax.local_devices()]
    return {"device_bytes": max(peaks)} if any(peaks) else {}


def _optimizer(problem: mf.Problem, method: str, **options: int) -> mf.Optimizer:
    if method == "default":
        return mf.optimizer(problem, **options)
    return mf.paper_optimizer(problem, method.removeprefix("paper-"), **options)


def _steady_state(optimizer: mf.Optimizer, count: int) -> Any:
    """A state of `count` observations, as in mid-run: its hyperparameters were fitted before the last tenth came."""
    state = optimizer.init(jax.random.key(0))
    for number, row in enumerate(zip(*data.observations(optimizer.problem, count), strict=True)):
        if number == count - count // 10:
            state = state._replace(warm=optimizer.step(state, jax.random.key(1))[0].warm)
        state = optimizer.observe(state, *row)
    return state


def _cycle(optimizer: mf.Optimizer, state: Any, count: int, number: int) -> list[float]:
    """The times of one refit cycle, all on the same observations: the fit ages by one row until the step renews it."""
    times, counts = [], state.rows.counts(state.rows.usable, state.warm.fitted.shape[1])
    # Each level ages in proportion to its values, as in a run that keeps to one mix of fidelities.
    shares = np.asarray(counts) / count
    for age in range(1, count):
        aged = state._replace(
            warm=state.warm._replace(fitted=jax.block_until_ready(counts - (age * shares).astype(np.int32)))
        )
        key = jax.block_until_ready(jax.random.key(number * count + age))
        seconds, (later, info) = _timed(optimizer.step, aged, key)
        if int(info.status) != mf.Status.OK:
            raise RuntimeError(f"The step was not model-based: {mf.Status(int(info.status)).message}")
        times.append(seconds)
        if not np.array_equal(later.warm.fitted, aged.warm.fitted):
            return times
    raise RuntimeError("The step never refitted.")


def _compilations(work: Callable[[], Any]) -> int:
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    work()
    return sum(event.endswith("backend_compile_duration") for event in events)


def step(problem: str, method: str = "default", **settings: int) -> dict[str, Any]:
    """The step's compile time, and its mean time over a refit cycle, at the capacity that `run` would use."""
    shape = {name: settings.pop(name) for name in ("objectives", "inputs", "fidelities") if name in settings}
    built = mf.problems.dtlz2(**shape) if shape else mf.problems.get(problem)
    options = {"capacity": capacity_for(OBSERVATIONS + 1)} | settings
    optimizer, key = _optimizer(built, method, **options), jax.random.key(0)
    empty = jax.block_until_ready(optimizer.init(key))
    first = _timed(optimizer.step, empty, key)[0]
    compile_seconds = first - _timed(optimizer.step, empty, key)[0]
    state, cycles = _steady_state(optimizer, OBSERVATIONS), []
    while sum(map(sum, cycles)) < _STEP_SECONDS:
        cycles.append(_cycle(optimizer, state, OBSERVATIONS, len(cycles)))
    second = _optimizer(copy.deepcopy(built), method, **options)
    return {
        "seconds": statistics.fmean(seconds for cycle in cycles for seconds in cycle),
        "refit_seconds": statistics.fmean(cycle[-1] for cycle in cycles),
        "cycle": len(cycles[0]),
        "cycles": len(cycles),
        "capacity": optimizer.capacity,
        "compile_seconds": compile_seconds,
        "second_optimizer_compilations": _compilations(lambda: second.step(state, key)),
        **_device_memory(),
    }


def large_sweep(seeds: int, budget: float) -> dict[str, Any]:
    """A sweep on Branin-Currin, compilation included."""
    seconds, results = _timed(mf.sweep, mf.problems.branin_currin(), budget, seeds)
    evaluations = sum(len(result.trials) for result in results)
    return {"total_seconds": seconds, "evaluations": evaluations, **_device_memory()}
