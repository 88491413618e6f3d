"""Which values of the objectives are the better ones. An objective with a target counts by its distance from it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import pareto
from mfosemo_jax._problem import Problem

Floats = NDArray[np.float64]


def signs(problem: Problem) -> Floats:
    """The factors that turn `scores`, and so a reference point, into losses."""
    return np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])


def scores(problem: Problem, y: Any) -> Floats:
    """The objectives among raw values [..., outputs], each as it is or as the distance from its target."""
    targets = np.array([objective.target for objective in problem.objectives], float)
    raw = np.asarray(y, float)[..., : len(targets)]
    return np.where(np.isnan(targets), raw, np.abs(raw - targets))


def losses(problem: Problem, y: Any) -> Floats:
    """The `scores`, signed so that less is better."""
    return signs(problem) * scores(problem, y)


def ranks(problem: Problem, y: Any) -> NDArray[np.int_]:
    """The Pareto rank of each row of raw values, which is 0 on their front. An unknown value is the worst."""
    import moocore  # slow to import

    loss = np.nan_to_num(losses(problem, y), nan=np.inf)
    if not len(loss):
        return np.zeros(0, int)
    found = moocore.pareto_rank(np.pad(loss, [(0, 0), (0, int(loss.shape[1] == 1))]))
    return found - found.min()


def volume(problem: Problem, y: Any, reference: Any) -> float:
    """The hypervolume of raw values, up to a reference point."""
    return pareto.hypervolume(losses(problem, y), signs(problem) * reference)
