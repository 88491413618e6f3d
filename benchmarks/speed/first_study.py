"""A newcomer's first study of Branin-Currin in Optuna. It loads no JAX, so that it is timed fairly.

Its arguments are a seed and the hypervolume at which it stops. It prints the number of its trials.
"""

import math
import sys

import moocore
import numpy as np
import optuna

_REFERENCE, _MOST_TRIALS = (18, 6), 200


def branin_currin(x1: float, x2: float) -> tuple[float, float]:
    """The top fidelity of the built-in problem."""
    a, b = 15 * x1 - 5, 15 * x2
    valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    ratio = np.polyval([2300, 1900, 2092, 60], x1) / np.polyval([100, 500, 4, 20], x1)
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(a) + 10, -math.expm1(-0.5 / max(x2, 1e-3)) * ratio


def _stop_if_matched(study: optuna.Study, _: object) -> None:
    if moocore.hypervolume([trial.values for trial in study.trials], ref=_REFERENCE) >= float(sys.argv[2]):
        study.stop()


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=int(sys.argv[1]), deterministic_objective=True)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    study.optimize(
        lambda trial: branin_currin(*(trial.suggest_float(name, 0, 1) for name in ("x1", "x2"))),
        _MOST_TRIALS,
        callbacks=[_stop_if_matched],
    )
    print(len(study.trials))
