"""The default rule: a value is worth buying where a design is promising and much can be learned of the front."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._belief import Belief, boundary_weight
from mfosemo_jax.acquisition._context import Context
from mfosemo_jax.acquisition._front import front
from mfosemo_jax.acquisition._improvement import expected_hypervolume
from mfosemo_jax.acquisition._variance import variance


def blend(belief: Belief, context: Context | None = None) -> Float[Array, "outputs fidelities designs"]:
    """The geometric mean of a design's promise and of the `variance` gain, which needs no weight between their units.

    In a run for measured designs, the promise is the hypervolume that the design is expected to add to all those that
    were evaluated, as far as a value would reveal it. Otherwise it is the `front` gain.
    """
    if context is None or not context._for_measured:
        return jnp.sqrt(front(belief)) * jnp.sqrt(variance(belief))
    revealed = _share_of_doubt(belief)[:, None] * belief.correlation**2
    promise = expected_hypervolume(belief, context)[None, None] * revealed * revealed.sum(axis=0, keepdims=True)
    return jnp.sqrt(promise) * jnp.sqrt(variance(belief))


def _share_of_doubt(belief: Belief) -> Float[Array, "outputs designs"]:
    """Each output's share of the doubt about a design. A constraint at its limit weighs as much as all objectives."""
    spread = (belief.top_std[: belief.objectives] / belief.fronts.extent[:, None]) ** 2 + 1e-20
    doubt = jnp.concatenate([spread / spread.sum(axis=0, keepdims=True), boundary_weight(belief.margin)])
    return doubt / doubt.sum(axis=0, keepdims=True)
