"""Rivals that need neither BoTorch nor Optuna: Sobol points, and four of the paper's five baselines."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from benchmarks.ledger import Ledger
from benchmarks.methods import front_criteria
from benchmarks.methods.kriging import Kriging
from benchmarks.paper.protocol import START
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


def at_top(step: Callable[[Ledger], np.ndarray], case: Case, seed: int, budget: float, start: int = 0) -> Ledger:
    """A `start` of Sobol points, and then the point of the unit cube that each step gives.

    The start is by default BoTorch's usual 2 (inputs + 1), or 10 rows of a table, since indicator inputs would let it
    take the whole budget.
    """
    start = start or (2 * (case.inputs + 1) if case.rows is None else 10)
    ledger, top = sobol(case, seed, min(start, budget)), case.ladder[-1]
    while ledger.affords(top, budget) and (case.rows is None or len(ledger.unused(top))):
        ledger.buy(ledger.design_at(step(ledger), top), top)
    return ledger


class Scene(NamedTuple):
    """What a step of one of the paper's baselines knows: the designs that gave values, in the unit cube, and more."""

    case: Case
    x: np.ndarray
    losses: np.ndarray
    left: int
    rng: np.random.Generator

    def points(self) -> np.ndarray:
        """Points that stand for the space. In many objectives undominated ones abound, so few are needed."""
        if self.case.rows is not None:
            return self.case.to_unit(self.case.rows)
        return front_criteria.cube(2048 if self.losses.shape[1] <= 3 else 512, self.case.inputs, self.rng)

    def model(self) -> Kriging:
        """As in the paper, its parameters are fitted again every five evaluations, but at first after each."""
        return Kriging(self.x, self.losses, fitted=len(self.x) - len(self.x) % 5 * (len(self.x) > 10))


def by_criterion(make: Callable[[Scene], front_criteria.Criterion], case: Case, seed: int, budget: float) -> Ledger:
    """One of the paper's baselines. It searches the whole box, or rates every unused row of a table."""
    if case.problem.constraints:
        raise ValueError("The paper's baselines are written for problems without constraints.")

    def step(ledger: Ledger) -> np.ndarray:
        x, losses, rng = case.to_unit(ledger.x), case.losses(ledger.y), np.random.default_rng([seed, len(ledger)])
        sound = np.isfinite(losses).all(axis=1)
        criterion = make(Scene(case, x[sound], losses[sound], int(budget) - len(ledger) - 1, rng))
        if case.rows is None:
            return front_criteria.maximize(criterion, x, rng)
        return (rows := case.to_unit(ledger.unused(case.ladder[-1])))[criterion(rows).argmax()]

    return at_top(step, case, seed, budget, START)


def _parego(scene: Scene) -> front_criteria.Criterion:
    return front_criteria.parego(scene.x, scene.losses, scene.rng.dirichlet(np.ones(scene.losses.shape[1])))


def _ehi(scene: Scene) -> front_criteria.Criterion:
    return front_criteria.ehi(scene.model(), scene.losses, scene.case.signs * scene.case.problem.reference)


def _sms_ego(scene: Scene) -> front_criteria.Criterion:
    return front_criteria.sms_ego(scene.model(), scene.losses, scene.left)


def _sur(scene: Scene) -> front_criteria.Criterion:
    return front_criteria.sur(scene.model(), scene.losses, scene.points(), scene.rng)


knowles, ehi, smsego, sur = (functools.partial(by_criterion, make) for make in (_parego, _ehi, _sms_ego, _sur))
