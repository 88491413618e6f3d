"""What earlier evaluations say about a point without a model: is it new, is it far from them, will it fail?"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax.models import _rows
from mfosemo_jax.models._outliers import NEARBY

Points = Float[Array, "c d"]


def _at_level(setup: Setup, state: State) -> Bool[Array, "outputs levels n"]:
    return state.rows.fidelity.T[:, None] == jnp.arange(setup.fidelities.levels)[None, :, None]


def matches(state: State, points: Points, spacing: float = 0.0) -> Float[Array, "n c"]:
    """One where a row is the same design as a point, or lies within `spacing` of it in every input."""
    tolerance = jnp.maximum(state.tolerance, spacing)[:, None, None]

    def compare(known: Array) -> Array:
        return jnp.all(jnp.abs(known.T[:, :, None] - points.T[:, None]) <= tolerance, axis=0)

    return _rows.in_blocks(compare, state.rows.point).astype(points.dtype)


def at_same_design(state: State, points: Points) -> Callable[[Array], Array]:
    """A function from a table [..., n] to its sums [..., c] over the rows that are the same design as each point."""
    if not (_rows.is_long(state.rows.point) and _rows.is_long(points)):
        same = matches(state, points)
        return lambda table: table.astype(points.dtype) @ same
    number, count = _rows.classes(jnp.concatenate([state.rows.point, points]), state.tolerance), len(state.rows.used)

    def totals(table: Array) -> Array:
        zeros = jnp.zeros((*table.shape[:-1], len(number)), points.dtype)
        return zeros.at[..., number[:count]].add(table.astype(points.dtype))[..., number[count:]]

    return totals


def is_first(state: State) -> Bool[Array, " n"]:
    """The rows in use whose design no earlier row has."""
    rows = state.rows
    if not _rows.is_long(rows.point):
        return rows.used & (rows.used.astype(rows.point.dtype) @ jnp.triu(matches(state, rows.point), 1) == 0)
    number, position = _rows.classes(rows.point, state.tolerance), jnp.arange(len(rows.used))
    return rows.used & (jnp.full_like(position, len(position)).at[number].min(position)[number] == position)


def novel(setup: Setup, state: State, points: Points, spacing: float = 0.0) -> Bool[Array, "outputs levels c"]:
    """The values that have not been bought yet, or that noise makes worth buying again."""
    rows = state.rows
    known = jnp.where(setup.noisy[:, :, None], rows.failed.T[:, None], rows.bought.T[:, None]) & _at_level(setup, state)
    return (known.astype(points.dtype) @ matches(state, points, spacing) == 0) & setup.fidelities.exists[:, :, None]


def squared_distances(setup: Setup, state: State, points: Points, among: ArrayLike = True) -> Float[Array, "n c"]:
    """From each row to each point, in the model's features. Unused rows, and those not `among` them, are far away."""
    known, asked = setup.encoding.features(state.rows.point), setup.encoding.features(points)
    squares = _rows.in_blocks(lambda block: jnp.sum((block.T[:, :, None] - asked.T[:, None]) ** 2, axis=0), known)
    return jnp.where((state.rows.bought.any(axis=1) & among)[:, None], squares, 1e12)


def failure_ratio(setup: Setup, state: State, points: Points) -> tuple[Float[Array, "outputs levels c"], Array]:
    """`FailureRisk.ratio` for each output and level, and its largest value among the top levels."""
    rows, fidelities = state.rows, setup.fidelities

    def compare(_: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, at_level = squared_distances(setup, state, points), _at_level(setup, state)
        ratio = setup.method.risk.ratio(squares, at_level, rows.usable.T, rows.failed.T, setup.encoding.dimension)
        return jnp.bool_(False), ratio

    # A loop of no trips where nothing has failed; under vmap a conditional would always pay for the branch.
    safe = jnp.zeros((*fidelities.costs.shape, len(points)), points.dtype)
    _, ratio = jax.lax.while_loop(lambda carry: carry[0], compare, (rows.failed.any(), safe))
    return ratio, fidelities.at_top(ratio).max(axis=0)


def completion(setup: Setup, state: State) -> Callable[[Points], Float[Array, " c"]]:
    """A function from points to the calibrated chance that a full evaluation there returns every value."""
    rows, points = state.rows, jnp.nan_to_num(state.rows.point)
    at_top = rows.fidelity == setup.fidelities.top[None]
    failed, told = rows.failed.any(axis=1), rows.told & rows.bought.any(axis=1)
    # Where the top fidelity alone fails, the successes of the others say nothing about it.
    alone = ~jnp.any(rows.failed & ~at_top)
    telling = jnp.all(at_top | ~rows.failed.any(axis=0)[None], axis=1) | failed | ~alone
    # A failure says nothing about a design at which the top fidelity has worked, or a hair's breadth from one.
    worked = rows.usable & at_top
    if setup.problem.decoupled:  # a row speaks only for the outputs that it bought
        telling = failed | jnp.any(rows.bought & rows.failed.any(axis=0)[None] & (at_top | ~alone), axis=1)
    else:
        worked &= worked.all(axis=1, keepdims=True)

    def retried(index: Any) -> Array:
        nearby = worked.T.astype(points.dtype) @ matches(state, points[index], NEARBY) > 0
        return jnp.all(nearby.T | ~rows.failed[index], axis=1)

    refuted = _rows.for_marked(retried, failed) if _rows.is_long(failed) else failed & retried(...)
    chance = setup.method.risk.chance(setup.features(points), failed, told & telling & ~refuted)
    return lambda points: chance(setup.features(points))


def success(setup: Setup, state: State, points: Points) -> Float[Array, " c"]:
    """The search's chance that a full evaluation returns every value."""
    return setup.method.risk.success(failure_ratio(setup, state, points)[1])
