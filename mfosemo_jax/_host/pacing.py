"""Budgets in seconds, where the declared costs are only guesses."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._trials import outcomes
from mfosemo_jax._trials.trial import Trial, WarmArrays

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine, Proposal


def check_timed(problem: Problem) -> None:
    """Refuse a problem whose costs cannot be seconds."""
    if problem.normalize_costs:
        raise ValueError(
            "measure_time=True charges seconds, but this problem counts its costs as shares of a full evaluation. "
            "Give it normalize_costs=False, and costs that are your guesses in seconds."
        )


def pace(problem: Problem, trials: Sequence[Trial]) -> float:
    """The seconds taken per declared second at the top fidelity: a median, since a first call is often slow."""
    ratios, weights = [], []
    for trial in trials:
        at_top = levels.at_top(problem, trial.fidelity)
        if trial.status == "complete" and trial.cost > 0 and (at_top | levels.skipped(problem, trial.fidelity)).all():
            weights.append(
                outcomes.nominal_cost(problem, trial.fidelity, outcomes.earlier_of(trial, trials)) or problem.full_cost
            )
            ratios.append(trial.cost / weights[-1])
    if not ratios:
        return 1.0
    order = np.argsort(ratios)
    below = np.cumsum(np.take(weights, order))
    return ratios[order[np.searchsorted(below, below[-1] / 2)]]


@dataclasses.dataclass(frozen=True)
class Paced:
    """An engine that plans in declared costs, for a budget and trials that count real seconds."""

    engine: "Engine"

    def propose(self, trials: Sequence[Trial], warm_start: WarmArrays, budget: float, fixed: Any = None) -> "Proposal":
        """The next evaluation, with the seconds that it is expected to take as its cost."""
        factor = pace(self.engine.problem, trials)
        declared = [dataclasses.replace(trial, cost=trial.cost / factor) for trial in trials]
        proposal = self.engine.propose(declared, warm_start, budget / factor, fixed)
        return proposal._replace(cost=proposal.cost * factor)
