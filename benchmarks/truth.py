"""A problem's true hypervolume, which is found once and then stored."""

import dataclasses

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from benchmarks import scoring
from benchmarks.problems.case import Case
from benchmarks.store import Record

_ROUNDS, _BROOD = 16, 512


def _searched(case: Case, members: int, generations: int) -> tuple[np.ndarray, np.ndarray]:
    """Every point of the unit cube that NSGA-II tries, and its outputs."""
    points, seen = [], []

    class Search(Problem):
        def _evaluate(self, unit: np.ndarray, out: dict[str, np.ndarray], *_: object, **__: object) -> None:
            points.append(unit)
            seen.append(y := case.values(case.from_unit(unit)))
            out["F"] = np.nan_to_num(y[:, : len(case.signs)] * case.signs, nan=1e30)
            out["G"] = np.nan_to_num(np.maximum(case.violations(y), 0).sum(axis=1) + 0 * y.sum(axis=1), nan=1e30)

    search = Search(n_var=case.inputs, n_obj=len(case.signs), n_ieq_constr=1, xl=0, xu=1)
    minimize(search, NSGA2(members), ("n_gen", generations), seed=0)
    return np.concatenate(points), np.concatenate(seen)


def _refined(case: Case, kept: np.ndarray, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The front of a search from some points with their outputs, and from the corners, which NSGA-II misses."""
    new = np.clip(3 * rng.random((4 * _BROOD, case.inputs)) - 1, 0, 1)
    for step in np.geomspace(0.5, 0.01, _ROUNDS):
        kept, best = np.vstack([kept, new]), np.vstack([best, case.values(case.from_unit(new))])
        front = moocore.is_nondominated(np.nan_to_num(case.losses(best)))
        kept, best = kept[front], best[front]
        moves = step * rng.standard_cauchy((_BROOD, case.inputs)) * (rng.random((_BROOD, case.inputs)) < 0.4)
        new = np.clip(rng.choice(kept, _BROOD) + moves, 0, 1)
    return best


def find(case: Case) -> Record:
    """The hypervolume of a table's front, or else of the best front that a long search finds.

    Where the problem has no reference point, that is the front's worst point, moved out by a tenth of its extent. It
    is no nearer than the median of the search's random start, or else a small front would let every method miss all.
    """
    members, generations = (80, 50) if case.simulate and case.exact else (256, 64)  # a live simulator is slow
    unit, y = (case.rows, case.values(case.rows)) if case.rows is not None else _searched(case, members, generations)
    if case.problem.reference is None:
        losses, start = case.losses(y), y[:members, : len(case.signs)] * case.signs
        front = moocore.filter_dominated(losses[np.isfinite(losses).all(axis=1)])
        worst = np.maximum(front.max(axis=0) + 0.1 * np.ptp(front, axis=0), np.nanmedian(start, axis=0))
        corner = [float(f"{value:.4g}") for value in case.signs * worst]
        case = dataclasses.replace(case, problem=dataclasses.replace(case.problem, reference=corner))
    source = "every row" if case.rows is not None else f"NSGA-II with {len(y)} evaluations"
    if case.rows is None:  # once from NSGA-II's front, and once afresh, in case that lies in the wrong basin
        rng, source = np.random.default_rng(0), f"{source}, and two searches from the corners"
        y = np.concatenate([_refined(case, unit[:count], y[:count], rng) for count in (len(y), 0)])
    return {"reference": case.problem.reference, "hypervolume": scoring.hypervolume(case, y), "source": source}
