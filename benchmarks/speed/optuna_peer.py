"""Optuna's GPSampler: a step on given observations, and a newcomer's whole first study. Nothing here loads JAX."""

import math
import statistics
import time
from typing import Any

import numpy as np
import optuna

_STEPS = 10


def _study(objectives: int, direction: str) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna.create_study(directions=[direction] * objectives, sampler=optuna.samplers.GPSampler(seed=0))


def step(path: str) -> dict[str, Any]:
    """The mean time of an `ask`, model fit included. The first, which pays for imports, does not count."""
    data, times = np.load(path), []
    ranges = {f"x{index}": optuna.distributions.FloatDistribution(0, 1) for index in range(data["x"].shape[1])}
    study = _study(data["top_y"].shape[1], "maximize")
    for x, y in zip(data["x"].tolist(), data["top_y"].tolist(), strict=True):
        study.add_trial(optuna.create_trial(params=dict(zip(ranges, x, strict=True)), distributions=ranges, values=y))
    for _ in range(1 + _STEPS):
        start = time.perf_counter()
        trial = study.ask(ranges)
        times.append(time.perf_counter() - start)
        study.tell(trial, state=optuna.trial.TrialState.FAIL)  # the sampler ignores failed trials
    return {"seconds": statistics.fmean(times[1:]), "steps": _STEPS, "at_least": False}


def branin_currin(x1: float, x2: float) -> tuple[float, float]:
    """The top fidelity of the built-in problem."""
    a, b = 15 * x1 - 5, 15 * x2
    valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    ratio = np.polyval([2300, 1900, 2092, 60], x1) / np.polyval([100, 500, 4, 20], x1)
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(a) + 10, -math.expm1(-0.5 / max(x2, 1e-3)) * ratio


def first_study(trials: int) -> None:
    """Optimise Branin-Currin and print the front."""
    study = _study(2, "minimize")
    study.optimize(lambda trial: branin_currin(*(trial.suggest_float(name, 0, 1) for name in ("x1", "x2"))), trials)
    print([trial.values for trial in study.best_trials])
