"""The one boundary between the user's units and the model's, for compiled and host code alike.

A user's value is divided by a scale and stored as a rounded part and a remainder. The model sees it with the sign
that makes larger better, counted from an origin near its level's values, and then warped. Results come back relative
to that origin, so that the host can add the two in float64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, Units
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax.models import Data
from mfosemo_jax.models._data import RANGE_SOURCES

# Typical unknown noise in standardised units, by an output's `noise` setting. Even an exact simulator may be rough.
_LEARNED_NOISE: dict[object, float] = {None: 3e-3, "learn": 0.1}


class Relative(NamedTuple):
    """Values of the first few outputs, for which larger is better, counted from `origin` in stored units."""

    values: Float[Any, "*batch outputs"]
    origin: Float[Any, "*rows outputs"]


def signs(setup: Setup) -> NDArray[np.int8]:
    """Turns the user's values into ones to maximise, and back. Constraints keep their sign."""
    objectives = [1 if objective.maximize else -1 for objective in setup.problem.objectives]
    return np.array(objectives + [1] * len(setup.problem.constraints), np.int8)


def bounds(setup: Setup) -> Float[NDArray, "2 outputs"]:
    """The least and most signed value of interest: an objective's reference, and a constraint's bounds."""
    problem, table = setup.problem, np.array([[-np.inf], [np.inf]]).repeat(setup.outputs, axis=1)
    if problem.reference is not None:
        table[0, : setup.objectives] = signs(setup)[: setup.objectives] * np.array(problem.reference)
    for index, constraint in enumerate(problem.constraints, setup.objectives):
        for side, bound in enumerate((constraint.lower, constraint.upper)):
            table[side, index] = table[side, index] if bound is None else bound
    return table


def split(values: NDArray[np.float64], dtype: DTypeLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Values rounded to `dtype`, and what that took away. A finite value stays finite, and so do its differences."""
    finite, largest = np.isfinite(values), float(np.finfo(dtype).max) / 4
    values = np.where(finite, np.clip(values, -largest, largest), values)
    rounded = values.astype(dtype)
    return rounded, (np.where(finite, values, 0) - np.where(finite, rounded, 0)).astype(dtype)


@np.errstate(over="ignore")  # a bound too far from tiny values to scale is as good as infinite
def units_for(setup: Setup, scale: NDArray[np.float64], dtype: DTypeLike) -> Units:
    """The problem's numbers, for values that are divided by `scale`. That stays in float64."""
    rounded, remainder = split(bounds(setup) / scale[None], dtype)
    return Units(scale, rounded, remainder, (setup.noise / scale[:, None]).astype(dtype))


@np.errstate(over="ignore")
def stored(setup: Setup, rows: Evaluations, dtype: DTypeLike) -> tuple[Evaluations, Units]:
    """The host's float64 evaluations in stored units. A penalty, however common, does not set the scale."""
    scale = np.ones(setup.outputs)
    for output, y in enumerate(np.abs(rows.y).T):
        if len(sizes := np.unique(y[np.isfinite(y) & (y > 0)])):
            scale[output] = 2.0 ** np.floor(np.log2(sizes[(len(sizes) - 1) // 2]))
    y, remainder = split(np.where(np.isfinite(rows.y), np.nan_to_num(rows.y / scale[None]), rows.y), dtype)
    return rows._replace(y=y, remainder=remainder, noise=rows.noise / scale[None]), units_for(setup, scale, dtype)


@compiled()
def model_data(setup: Setup, rows: Evaluations, units: Units, mask: Bool[Array, "n outputs"]) -> Data:
    """Every output's data, before the warp. All fields but `x` have a first axis of outputs."""
    fidelities, dtype = setup.fidelities, rows.y.dtype
    sign, level = signs(setup)[:, None], rows.fidelity.T
    level = jnp.maximum(level, 0) if fidelities.decoupled else level
    signed = jnp.where(rows.finite.T, sign * rows.y.T, 0)
    # Counted from the value nearest to zero, no other value loses a digit.
    member = (level[:, None] == np.arange(fidelities.levels)[None, :, None]) & mask.T[:, None]
    nearest = jnp.argmin(jnp.where(member, jnp.abs(signed)[:, None], jnp.inf), axis=2)
    origin = jnp.take_along_axis(signed, nearest, axis=1, mode="clip") * member.any(axis=2)
    relative = signed - jnp.take_along_axis(origin, level, axis=1, mode="clip") + sign * rows.remainder.T
    features = setup.features(jnp.clip(jnp.nan_to_num(rows.point), -1e3, 1e3))
    data = Data(features, level[0], signed[0], fidelities.levels).replace(
        level=level,
        y=jnp.where(rows.finite.T, relative, 0),
        mask=mask.T,
        top=jnp.asarray(fidelities.top),
        noise=units.noise,
        row_noise=rows.noise.T,
        learned_noise=jnp.array([_LEARNED_NOISE.get(output.noise, 0.0) for output in setup.problem.outputs], dtype),
        origin=origin,
    )
    if not setup.ladders.any:
        return data
    plain = [len(output.costs) for output in setup.problem.outputs if not output.fidelity_range]
    return data.replace(
        rungs=jnp.asarray(setup.ladders.rungs, dtype),
        position=setup.ladders.positions(rows.setting, dtype).T,
        sources=max([RANGE_SOURCES, *plain]),
    )


def relative_bounds(units: Units, origin: Float[Array, " outputs"]) -> Float[Array, "2 outputs"]:
    """The bounds counted from each output's origin."""
    return units.bounds - origin[None] + units.bounds_remainder


def to_user(setup: Setup, units: Units, relative: Relative) -> Float[Any, "*batch outputs"]:
    """Values in the user's units. With the host's `units` they are float64."""
    count, rank = relative.values.shape[-1], relative.values.ndim
    factor = (signs(setup)[:count] * units.scale[:count])[(None,) * (rank - 1)]
    return factor * relative.origin[(None,) * (rank - relative.origin.ndim)] + factor * relative.values


def spread_to_user(units: Units, spread: Float[Any, "n outputs"]) -> Float[Any, "n outputs"]:
    """Differences between values, such as standard deviations, in the user's units."""
    return units.scale[None, : spread.shape[1]] * spread
