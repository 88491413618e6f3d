"""The time of a rival's step, model fit included, on 60 points. For one that has fidelities, a third are at the top."""

import statistics
import time
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks import problems
from benchmarks.ledger import Ledger
from benchmarks.methods import plain, with_botorch
from benchmarks.store import Record

_OBSERVATIONS, _MOST_STEPS, _ENOUGH_SECONDS = 60, 10, 10


def _milliseconds(step: Callable[[], object]) -> Record:
    """The first step, which pays for imports and for building kernels, does not count."""
    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        while len(times) <= _MOST_STEPS and sum(times[1:]) < _ENOUGH_SECONDS:
            start = time.perf_counter()
            step()
            times.append(time.perf_counter() - start)
    return {"ms": 1e3 * statistics.fmean(times[1:])}


def qlognehvi(problem: str) -> Record:
    ledger = plain.sobol(problems.load(problem), 0, _OBSERVATIONS)
    with_botorch.torch.manual_seed(0)
    return _milliseconds(lambda: with_botorch.qlognehvi_step(ledger))


def with_fidelities(problem: str, method: str) -> Record:
    ledger, rng = Ledger(case := problems.load(problem), 0), np.random.default_rng(0)
    for count in range(_OBSERVATIONS):
        fidelity = case.ladder[-1 if count % 3 == 0 else 0]
        ledger.buy(ledger.design_at(rng.random(case.inputs), fidelity), fidelity)
    with_botorch.torch.manual_seed(0)
    return _milliseconds(lambda: getattr(with_botorch, f"{method}_step")(ledger))


def optuna(problem: str) -> Record:
    from optuna.trial import TrialState, create_trial

    from benchmarks.methods import with_optuna  # only here, so that BoTorch can be timed without Optuna

    warnings.simplefilter("ignore")
    case = problems.load(problem)
    ledger, study, inputs = plain.sobol(case, 0, _OBSERVATIONS), with_optuna.study_of(case, 0), with_optuna.ranges(case)
    for x, y in zip(ledger.x.tolist(), case.losses(ledger.y).tolist(), strict=True):
        study.add_trial(create_trial(params=dict(zip(inputs, x, strict=True)), distributions=inputs, values=y))
    return _milliseconds(lambda: study.tell(study.ask(inputs), state=TrialState.FAIL))  # it ignores failed trials
