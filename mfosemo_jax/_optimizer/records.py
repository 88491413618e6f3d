"""What the optimiser hands to the user. All are pytrees, in the user's own units."""

import math
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int, Real


def missing() -> float:
    """What stands for a value that there is none of: NaN, but infinity while `jax.debug_nans` would stop at that."""
    return math.inf if jax.config.jax_debug_nans else math.nan  # type: ignore[attr-defined]


class Query(NamedTuple):
    """An evaluation to run. There is none if `status >= Status.FULL`; telling such a query changes nothing.

    Each output's `fidelity` is a level's index, a value of its range, or `SKIP`. A real range makes them all floats.
    """

    x: Any
    fidelity: Real[Array, " outputs"]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    id: Int[Array, ""]


class Info(NamedTuple):
    """What a step evaluated. If `status >= Status.FULL` it evaluated nothing: `y` is NaN and `cost` is 0."""

    x: Any
    fidelity: Real[Array, " outputs"]
    y: Float[Array, " outputs"]
    cost: Float[Array, ""]
    status: Int[Array, ""]


class Prediction(NamedTuple):
    """The posterior of each output, without observation noise.

    Under a warp it is skewed. `mean` is then its median, and `std` is half the distance between its quantiles at 16%
    and 84%. Without a warp these are its mean and standard deviation.
    """

    mean: Float[Array, "n outputs"]
    std: Float[Array, "n outputs"]


class Front(NamedTuple):
    """A Pareto set, best first in the first objective. Only the rows marked `valid` count, and they come first.

    Attributes:
        measured: The design was evaluated with every output at its top fidelity. Other rows are only predicted.
        feasibility: The probability that the design meets every black-box constraint, and that its evaluation succeeds.
        reference: The problem's reference point, or the inferred one.
    """

    x: Any
    mean: Float[Array, "n objectives"]
    std: Float[Array, "n objectives"]
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: Float[Array, " objectives"]


class Diagnostics(NamedTuple):
    """What a state has learned.

    Attributes:
        params: The model's fitted parameters, with a first axis of outputs.
        warp: Each output's warp, likewise, with its `power` and its `offset`.
        loss: For each output, what the model's fit minimises, on the present data.
        gain: The last query's gain per cost. It is NaN if that query came from the initial design or filled the space.
        reason: The `policy.Reason` for which the last query was bought.
        suspect: The values of `History` that are taken for penalties or mistakes, and left out of the model.
    """

    params: Any
    warp: Any
    loss: Float[Array, " outputs"]
    gain: Float[Array, ""]
    suspect: Bool[Array, "n outputs"]
    reason: Int[Array, ""]


class History(NamedTuple):
    """Evaluations in the order they were asked for or observed. `valid` marks the rows that have been told."""

    x: Any
    fidelity: Real[Array, "n outputs"]
    y: Float[Array, "n outputs"]
    cost: Float[Array, " n"]
    valid: Bool[Array, " n"]
