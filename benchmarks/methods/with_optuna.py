"""Optuna's GPSampler at its defaults: at the top fidelity alone, and in the two stages of a practitioner."""

import copy
import functools

import moocore
import numpy as np
import optuna as library
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

import mfosemo_jax as mf
from benchmarks.ledger import Ledger
from benchmarks.problems.case import Case

_CHEAP_SHARE, _CHEAP_PRICE = 0.4, 0.1
_STARTUP = 10  # the trials that GPSampler makes before it uses its model


def ranges(case: Case) -> dict[str, BaseDistribution]:
    """The inputs, with their integers and log scales."""
    return {
        name: IntDistribution(axis.lower, axis.upper)
        if isinstance(axis, mf.Integer)
        else FloatDistribution(axis.lower, axis.upper, axis.log)
        for name, axis in zip(case.problem.space.names, case.axes, strict=True)
    }


def study_of(case: Case, seed: int) -> library.Study:
    library.logging.set_verbosity(library.logging.ERROR)
    sampler = library.samplers.GPSampler(seed=seed, deterministic_objective=case.exact)
    return library.create_study(directions=["minimize"] * len(case.signs), sampler=sampler)


def _trial(study: library.Study, ledger: Ledger, fidelity: np.ndarray, x: np.ndarray | None = None) -> None:
    """Evaluate `x`, or else Optuna's suggestion. On a table that moves to the nearest unused row, as Optuna is told."""
    case, inputs = ledger.case, ranges(ledger.case)
    if x is None and case.rows is not None:
        trial = study.ask(inputs)
        x = ledger.design_at(case.to_unit(np.array([[trial.params[name] for name in inputs]]))[0], fidelity)
        study.tell(trial, state=library.trial.TrialState.FAIL)  # the sampler ignores failed trials
    if x is not None:
        within = (float(np.clip(value, axis.lower, axis.upper)) for value, axis in zip(x, case.axes, strict=True))
        study.enqueue_trial({name: inputs[name].to_external_repr(next(within)) for name in inputs})
    trial = study.ask(inputs)
    y = ledger.buy(np.array([trial.params[name] for name in inputs]) if x is None else x, fidelity)
    if not np.isfinite(y).all():
        study.tell(trial, state=library.trial.TrialState.FAIL)
        return
    for number, violation in enumerate(case.violations(y[None])[0]):
        trial.set_constraint(str(number), float(violation))
    study.tell(trial, list(case.signs * y[: len(case.signs)]))


def _spend(study: library.Study, ledger: Ledger, fidelity: np.ndarray, budget: float) -> Ledger:
    while ledger.affords(fidelity, budget) and (ledger.case.rows is None or len(ledger.unused(fidelity))):
        _trial(study, ledger, fidelity)
    return ledger


def optuna(case: Case, seed: int, budget: float) -> Ledger:
    """The top fidelity alone."""
    return _spend(study_of(case, seed), Ledger(case, seed), case.ladder[-1], budget)


def best_designs(ledger: Ledger, count: int) -> list[int]:
    """Front by front, the feasible designs that add the most hypervolume in turn, and then the least infeasible."""
    losses, chosen = ledger.case.losses(ledger.y), list[int]()
    feasible = np.flatnonzero(np.isfinite(losses).all(axis=1))
    ranks = moocore.pareto_rank(losses[feasible]) if len(feasible) else feasible
    for rank in np.unique(ranks):
        left, start = feasible[ranks == rank].tolist(), len(chosen)
        corner = losses[left].max(axis=0) + 0.1 * np.ptp(losses[left], axis=0) + 1e-12
        while left and len(chosen) < count:
            volumes = [moocore.hypervolume(losses[[*chosen[start:], row]], ref=corner) for row in left]
            chosen.append(left.pop(int(np.argmax(volumes))))
    excess = np.maximum(ledger.case.violations(ledger.y), 0)
    excess = np.sum(excess / np.maximum(np.nanmax(excess, axis=0, initial=0), 1e-300), axis=1)
    return (chosen + [row for row in np.argsort(excess).tolist() if row not in feasible])[:count]


@functools.lru_cache(maxsize=1)
def _cheap_stage(case: Case, seed: int) -> tuple[library.Study, Ledger]:
    """That of a smaller budget is the start of that of a larger one, so they share it."""
    return study_of(case, seed), Ledger(case, seed)


def two_stage(case: Case, seed: int, budget: float) -> Ledger:
    """Optimise a cheap fidelity for 40% of the budget, and go on at the top with its best designs as the first trials.

    The cheap fidelity is the one whose price is nearest to a tenth of the top's.
    """
    if len(case.ladder) == 1:
        return optuna(case, seed, budget)
    cheap = min(case.ladder[:-1], key=lambda fidelity: abs(np.log(case.price(fidelity) / _CHEAP_PRICE)))
    if _cheap_stage(case, seed)[1].cost > _CHEAP_SHARE * budget:
        _cheap_stage.cache_clear()
    ledger = copy.deepcopy(_spend(*_cheap_stage(case, seed), cheap, _CHEAP_SHARE * budget), {id(case): case})
    study, top = study_of(case, seed + 1), case.ladder[-1]
    for x in ledger.x[best_designs(ledger, _STARTUP)]:
        if ledger.affords(top, budget):
            _trial(study, ledger, top, x)
    return _spend(study, ledger, top, budget)
