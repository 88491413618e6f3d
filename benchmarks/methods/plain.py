"""Rivals that need neither BoTorch nor Optuna: Sobol points, and the paper's baselines SMSego and SUR."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from benchmarks.ledger import Ledger
from benchmarks.methods import front_criteria
from benchmarks.methods.kriging import Kriging
from benchmarks.problems.case import Case


def designs(case: Case, seed: int, count: int) -> np.ndarray:
    """Scrambled Sobol points, or a table's rows at random."""
    if case.rows is None:
        return case.from_unit(qmc.Sobol(case.inputs, rng=seed).random_base2(count.bit_length()))[:count]
    return np.random.default_rng(seed).permutation(case.rows)[:count]


def sobol(case: Case, seed: int, budget: float) -> Ledger:
    """`designs` at the top fidelity."""
    ledger = Ledger(case, seed)
    for x in designs(case, seed, int(budget)):
        ledger.buy(x, case.ladder[-1])
    return ledger


def at_top(step: Callable[[Ledger], np.ndarray], case: Case, seed: int, budget: float) -> Ledger:
    """BoTorch's usual start of 2 (inputs + 1) Sobol points, and then the point of the unit cube that each step gives.

    On a table the start is 10 rows, since indicator inputs would let it take the whole budget.
    """
    ledger, top = sobol(case, seed, min(2 * (case.inputs + 1) if case.rows is None else 10, budget)), case.ladder[-1]
    while ledger.affords(top, budget):
        ledger.buy(ledger.design_at(step(ledger), top), top)
    return ledger


def _by_front(criterion: Callable[..., np.ndarray], case: Case, seed: int, budget: float) -> Ledger:
    if case.problem.constraints or case.rows is not None:
        raise ValueError("SMSego and SUR are written for a box without constraints.")

    def step(ledger: Ledger) -> np.ndarray:
        x, losses = case.to_unit(ledger.x), case.losses(ledger.y)
        return criterion(Kriging(x, losses), x, losses, int(budget) - len(ledger) - 1, seed)

    return at_top(step, case, seed, budget)


smsego = functools.partial(_by_front, front_criteria.sms_ego_step)
sur = functools.partial(_by_front, front_criteria.sur_step)
