"""What earlier evaluations say about a point without a model: is it new, is it far from them, will it fail?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import State

# An evaluation at another fidelity counts as if its squared distance were this many times larger.
_OTHER_FIDELITY = 2.0
# One failure speaks for designs within this distance in each input, and n failures √n times as far.
_REACH = 0.07


class Outlook(NamedTuple):
    """Whether evaluations will return finite values.

    `risk` is the squared distance to the nearest success over that to the nearest failure. `top_risk` is the largest
    among the outputs' top fidelities.
    """

    risk: Float[Array, "outputs levels c"]
    top_risk: Float[Array, " c"]


def success(risk: Array) -> Array:
    """A chance that falls from 1 to 0 about halfway from a success to a failure."""
    return 1 / (1 + risk**3)


def _at_level(plan: Plan, state: State) -> Bool[Array, "outputs levels n"]:
    return state.rows.fidelity.T[:, None] == jnp.arange(plan.menu.levels)[None, :, None]


def matches(state: State, unit: Float[Array, "c d"]) -> Bool[Array, "n c"]:
    """Which rows are the same design as each point."""
    close = jnp.abs(state.rows.unit.T[:, :, None] - unit.T[:, None]) <= state.tolerance[:, None, None]
    return jnp.all(close, axis=0)


def fresh(plan: Plan, state: State, unit: Float[Array, "c d"]) -> Bool[Array, "outputs levels c"]:
    """The values that have not been bought yet, or that noise makes worth buying again."""
    rows = state.rows
    bought = jnp.where(plan.noisy[None], rows.failed, rows.attempted).T[:, None] & _at_level(plan, state)
    return (bought.astype(unit.dtype) @ matches(state, unit).astype(unit.dtype) == 0) & plan.menu.exists[:, :, None]


def squared_distances(plan: Plan, state: State, unit: Float[Array, "c d"]) -> Float[Array, "n c"]:
    """From each row to each point, in the model's features. Unused rows are far away."""
    known, asked = plan.encoding.features(state.rows.unit), plan.encoding.features(unit)
    squares = jnp.sum((known.T[:, :, None] - asked.T[:, None]) ** 2, axis=0)
    return jnp.where(state.rows.attempted.any(axis=1)[:, None], squares, 1e12)


def outlook(plan: Plan, state: State, unit: Float[Array, "c d"]) -> Outlook:
    """Compare the nearest success and failure. Far from both, a design is presumed to work, so it can be explored."""
    rows = state.rows

    def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, own = squared_distances(plan, state, unit) + 1e-12, _at_level(plan, state)
        failed, stretch = rows.failed.T[:, None], jnp.where(own, 1, _OTHER_FIDELITY).astype(unit.dtype)
        # Where one fidelity alone fails, the successes of the others say nothing about it.
        alone = jnp.any(failed & own, axis=2, keepdims=True) & ~jnp.any(failed & ~own, axis=2, keepdims=True)
        good, bad = (
            jnp.min(jnp.where(counts, stretch, jnp.inf)[..., None] * squares[None, None], axis=2)
            for counts in (rows.finite.T[:, None] & (own | ~alone), failed)
        )
        reach = _REACH**2 * plan.encoding.dimension * failed.sum(axis=2, keepdims=True).astype(unit.dtype)
        return jnp.bool_(False), jnp.minimum(jnp.minimum(good, reach) / bad, 1e6)

    # A loop of no trips where nothing has failed; under vmap a conditional would always pay for the branch.
    safe = jnp.zeros((*plan.menu.costs.shape, len(unit)), unit.dtype)
    _, risk = jax.lax.while_loop(lambda carry: carry[0], compare, (rows.failed.any(), safe))
    return Outlook(risk, jnp.max(jnp.where(plan.menu.is_top[:, :, None], risk, 0), axis=(0, 1)))
