"""Cost models: the price of each output and fidelity at a design, by which gains are divided."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._arrays import where
from mfosemo_jax._part import part
from mfosemo_jax.models._gp.linalg import ridge

_ITERATIONS = 8

Prices = Callable[[Float[Array, "c d"]], Float[Array, "outputs levels #c"]]


class CostData(NamedTuple):
    """What evaluations were declared to cost, and what they were charged. Only the rows in `mask` count."""

    declared: Float[Array, "outputs levels"]
    x: Float[Array, "n d"]
    fidelity: Int[Array, "n outputs"]
    cost: Float[Array, " n"]
    mask: Bool[Array, " n"]


class CostModel(Protocol):
    """Predicts what a query will cost."""

    def condition(self, data: CostData) -> Prices:
        """A function from designs to positive prices. Its last axis may be of size 1, if designs do not matter."""


@part()
class DeclaredCosts:
    """The costs that the problem states, at every design."""

    def condition(self, data: CostData) -> Prices:
        return lambda xs: data.declared[:, :, None]


@part()
class LearnedCosts:
    """The declared costs, corrected by the told ones.

    The logarithm of the correction is a common term, a term for each output and level, and a slope in each input. It is
    fitted by Gauss-Newton steps under normal priors, and is 0 for as long as every cost is as declared.

    Attributes:
        level_spread: The prior deviation of the first two terms.
        slope_spread: The prior deviation of the change across an input's range.
        scatter: The deviation of the logarithm of a told cost around the prediction.
    """

    level_spread: float = 1.5
    slope_spread: float = 1.0
    scatter: float = 0.25

    def condition(self, data: CostData) -> Prices:
        (outputs, levels), dtype = data.declared.shape, data.declared.dtype
        chosen = (
            jax.nn.one_hot(data.fidelity, levels, dtype=dtype).reshape(len(data.x), -1) * data.declared.ravel()[None]
        )
        cells, told = outputs * levels, jnp.log(where(data.mask, data.cost, 1))
        linear = jnp.hstack([self.level_spread * jnp.ones_like(data.x[:, :1]), self.slope_spread * (data.x - 0.5)])

        def residuals(weights: Array) -> tuple[Array, Array]:
            """In logarithms, and the share of each output and level in each row's predicted cost."""
            parts = chosen * jnp.exp(self.level_spread * weights[:cells])[None]
            total = where(data.mask, parts.sum(axis=1), 1)
            return where(data.mask, told - jnp.log(total) - linear @ weights[cells:], 0), parts / total[:, None]

        def step(_: Array, weights: Array) -> Array:
            residual, shares = residuals(weights)
            rows = where(data.mask[:, None], jnp.concatenate([self.level_spread * shares, linear], axis=1), 0)
            return ridge(rows, residual + rows @ weights, self.scatter**2)

        differs = jnp.any(data.mask & (jnp.abs(data.cost - chosen.sum(axis=1)) > 1e-3 * data.cost))
        steps = where(differs, _ITERATIONS, 0)
        weights = jax.lax.fori_loop(0, steps, step, jnp.zeros(cells + linear.shape[1], dtype))
        table = data.declared * jnp.exp(self.level_spread * (weights[:cells].reshape(outputs, levels) + weights[cells]))
        return lambda xs: table[:, :, None] * jnp.exp(self.slope_spread * (xs - 0.5) @ weights[cells + 1 :])[None, None]
