"""The one scorer: the share of the true hypervolume that a set of designs misses."""

import math

import moocore
import numpy as np

import mfosemo_jax as mf
from benchmarks.regret import search
from benchmarks.regret.trajectory import Mean, Trajectory, evaluate, signs


def losses(problem: mf.Problem, y: np.ndarray) -> np.ndarray:
    """The objectives as losses, with NaN in rows that failed or break a constraint."""
    count = len(problem.objectives)
    good = np.isfinite(y).all(axis=1)
    for column, constraint in zip(y.T[count:], problem.constraints, strict=True):
        good &= column >= (-np.inf if constraint.lower is None else constraint.lower)
        good &= column <= (np.inf if constraint.upper is None else constraint.upper)
    return np.where(good[:, None], y[:, :count] * signs(problem), np.nan)


def hypervolume(problem: mf.Problem, y: np.ndarray) -> float:
    """Of true outputs. Exact, but for large sets in more than four objectives, where it is quasi-Monte Carlo."""
    points, reference = losses(problem, y), signs(problem) * problem.reference
    points = points[np.all(points < reference, axis=1)]
    if not len(points):
        return 0.0
    if len(reference) > 4 and len(points) > 100:
        return moocore.hv_approx(points, ref=reference, nsamples=2**14)
    return moocore.hypervolume(points, ref=reference)


def pareto_set(problem: mf.Problem, outputs_of: Mean, **effort: int) -> np.ndarray:
    """The feasible, non-dominated designs in the unit cube. `effort` goes to `search.pareto_set`."""
    inputs, reference = len(problem.space.names), signs(problem) * problem.reference
    return search.pareto_set(lambda x: losses(problem, outputs_of(x)), inputs, reference, **effort)


def recommended(problem: mf.Problem, mean: Mean, size: int = 16384) -> np.ndarray:
    """The Pareto set of a posterior mean, among the designs that it predicts to be feasible.

    Designs with equal predictions count once. Otherwise a flat mean would recommend a whole table, and miss nothing.
    """
    if isinstance(problem.space, mf.Candidates):
        predicted = losses(problem, mean(problem.space.rows))
        usable = np.isfinite(predicted).all(axis=1)
        rows = problem.space.rows[usable]
        return rows[moocore.is_nondominated(predicted[usable], keep_weakly=False)] if len(rows) else rows
    return pareto_set(problem, mean, size=512 if problem.name == "rocket" else size)  # a rocket costs an ODE solve


def missed_by_mean(problem: mf.Problem, mean: Mean, truth: float) -> float:
    """The share of the hypervolume `truth` that the Pareto set of `mean` misses when it is really evaluated."""
    return 1 - hypervolume(problem, evaluate(problem, recommended(problem, mean))) / truth


def measured_designs(problem: mf.Problem, data: Trajectory) -> np.ndarray:
    """The designs of which every output was bought at its top fidelity, at once or in turn."""
    if not len(data.x):
        return data.x
    designs, index = np.unique(data.x, axis=0, return_inverse=True)
    known = np.zeros((len(designs), len(problem.outputs)), bool)
    np.logical_or.at(known, index.ravel(), data.fidelity == problem.top_fidelity)
    return designs[known.all(axis=1)]


def missed_by_observations(problem: mf.Problem, data: Trajectory, truth: float) -> float:
    """The share of the hypervolume `truth` that the measured designs miss."""
    return 1 - hypervolume(problem, evaluate(problem, measured_designs(problem, data))) / truth


def true_hypervolume(problem: mf.Problem) -> tuple[float, str]:
    """The hypervolume of the true front, and how it was found."""
    if isinstance(problem.space, mf.Candidates):
        return hypervolume(problem, evaluate(problem, problem.space.rows)), "every row"
    count, inputs, box = len(problem.objectives), len(problem.space.names), math.prod(problem.reference)
    if problem.name == "dtlz1":
        return box - 0.5**count / math.factorial(count), "analytic"
    if problem.name.startswith("dtlz2"):
        return box - math.pi ** (count / 2) / math.gamma(count / 2 + 1) / 2**count, "analytic"
    if problem.name == "zdt3":
        x = np.pad(np.linspace(0, 1, 10**6)[:, None], ((0, 0), (0, inputs - 1)))
        return hypervolume(problem, evaluate(problem, x)), "a million points of the known Pareto set"
    batch = 1024 if problem.name == "rocket" else 16384
    x = pareto_set(problem, lambda x: evaluate(problem, x), size=10**6, batch=batch)
    return hypervolume(problem, evaluate(problem, x)), f"search with {search.ROUNDS * batch} evaluations"
