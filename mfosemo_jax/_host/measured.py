"""The front of the designs that were measured at the top fidelity, from the trials' own float64 values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _ranking
from mfosemo_jax._host import conversion
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, Front
from mfosemo_jax._space import layout_of

Floats = NDArray[np.float64]


class Estimates(NamedTuple):
    """The top values of measured designs, their deviations, and each design's chance of keeping the constraints."""

    y: Floats
    std: Floats
    feasibility: Floats


# From the numbers of designs and the means of their top values.
Estimator = Callable[[Floats, Floats], Estimates]


def as_measured(_: Floats, y: Floats) -> Estimates:
    """Without noise, a value is what it was measured to be."""
    return Estimates(y, np.zeros_like(y), np.ones(len(y)))


def admits(setup: Setup, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether the problem's predicate holds for each row of designs' numbers."""
    domain = setup.spec.domain
    if domain.feasible is None or not len(numbers):
        return np.ones(len(numbers), bool)
    xs = layout_of(setup.problem.space).from_matrix(numbers)
    xs = jax.tree.map(lambda column, like: jnp.asarray(column.astype(like.dtype)), xs, domain.example_design())
    return np.asarray(jax.vmap(domain.feasible)(xs))


def in_space(setup: Setup, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which rows of designs' numbers keep every rule on the inputs."""
    encoding = setup.spec.domain.encoding
    points = encoding.encode(layout_of(setup.problem.space).from_matrix(numbers), np.float64, np)
    return encoding.contains(points, np) & admits(setup, numbers)


def measured_front(setup: Setup, rows: Evaluations, reference: Any, estimator: Estimator = as_measured) -> Front:
    """The Pareto set of feasible designs whose every output was measured at top fidelity. Repeats are averaged."""
    count, known = setup.spec.objectives, rows.usable & (rows.fidelity == setup.spec.scheme.top)
    _, first, group = np.unique(rows.point, axis=0, return_index=True, return_inverse=True)
    total, repeats = np.zeros((2, len(first), setup.spec.outputs))
    np.add.at(total, group.ravel(), np.where(known, rows.y, 0))
    np.add.at(repeats, group.ravel(), known)
    complete = repeats.all(axis=1)
    first, numbers = first[complete], layout_of(setup.problem.space).to_matrix(rows.x)[first[complete]]
    y, std, feasibility = estimator(numbers, total[complete] / repeats[complete])
    lower, upper = setup.spec.limits[:, count:]
    keep = np.flatnonzero(np.all((lower <= y[:, count:]) & (y[:, count:] <= upper), axis=1))
    keep = keep[in_space(setup, numbers[keep])]
    keep = keep[_ranking.ranks(setup.problem, y[keep]) == 0]
    keep = keep[np.argsort(_ranking.losses(setup.problem, y[keep])[:, 0], kind="stable")]
    x = conversion.with_values(setup, jax.tree.map(lambda leaf: leaf[first[keep]], rows.x))
    yes = np.ones(len(keep), bool)
    fields: dict[str, Any] = {"std": std[keep, :count], "valid": yes, "measured": yes, "feasibility": feasibility[keep]}
    return Front(x=x, mean=y[keep, :count], reference=np.asarray(reference, np.float64), **fields)  # type: ignore[arg-type]
