"""The warps and the posteriors of all outputs together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._arrays import in_blocks, take
from mfosemo_jax.models._posterior import Posterior
from mfosemo_jax.models._warps import Warp


class Surrogate(NamedTuple):
    """Every leaf has a first axis of outputs. Larger is better for every objective.

    Values are in the model's unit, or are *plain*: in the state's unit, and counted from their level's origin.
    """

    warps: Warp
    posteriors: Posterior

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(one output's posterior, its entries of the arguments)`, stacked over the outputs."""
        return jax.vmap(function)(self.posteriors, *arguments)

    def predict(self, xs: Float[Array, "c features"], level: ArrayLike | None = None) -> tuple[Array, Array]:
        """The mean and the deviation [outputs, c] at a level for each output, by default the top one."""
        return in_blocks(lambda xs: self.each(lambda own, at: own.predict(xs, at), self._at(level)), xs, axis=1)

    def origin(self, level: ArrayLike | None = None) -> Float[Array, " outputs"]:
        """What plain values are counted from."""
        return jax.vmap(take)(self.warps.frame.origin, self._at(level))

    def warp(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """Plain top values of the first k outputs, in the model's unit."""
        return jax.vmap(lambda warp, level, own: warp.warp(own, level))(*self._first(len(y), None), y)

    def unwarp(self, z: Float[Array, "k *batch"], level: ArrayLike | None = None, *, floored: bool = False) -> Array:
        """The inverse of `warp`, at any levels."""
        return jax.vmap(lambda warp, at, own: warp.unwarp(own, at, floored=floored))(*self._first(len(z), level), z)

    def _at(self, level: ArrayLike | None) -> Array:
        return self.posteriors.data.top if level is None else jnp.asarray(level)

    def _first(self, count: int, level: ArrayLike | None) -> tuple[Warp, Array]:
        return jax.tree.map(lambda leaf: leaf if len(leaf) == count else leaf[:count], (self.warps, self._at(level)))
