"""The hypervolume that the measured designs hold, and what other values would add to it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import take, where
from mfosemo_jax.pareto._volume import ray_volumes

# The far tail of a warped prediction counts as at most this many times the front's extent.
_MOST_HOPED = 2.0


@dataclasses.dataclass(frozen=True)
class Holding:
    """The hypervolume that the measured designs hold along each direction, in a box from `worst` to `best`.

    Attributes:
        values: Each row's top values in the model's unit, with estimates in place of pending and noisy ones.
        valid: The rows with a top value whose design is feasible and measured in full.
        corner: `worst` in the model's unit.
        reference: The user's reference point in that unit, as losses.
        volumes: By `values`, and if there is a `hedge`, by `unaided` estimates.
        holders: The point that holds each direction.
        outside: No design is within the user's reference, which makes them all worthless.
        hedge: A design is worth at least this share of what it adds if it is just as `unaided` predicts.
        unaided: A function from the model's inputs to the top fidelity's mean by its own values alone.
        unwarp: From the model's unit to the user's, in which volumes are taken.
    """

    values: Float[Array, "objectives n"]
    valid: Bool[Array, " n"]
    corner: Float[Array, " objectives"]
    reference: Float[Array, " objectives"] | None
    worst: Float[Array, " objectives"]
    best: Float[Array, " objectives"]
    volumes: Float[Array, "models directions"]
    holders: Float[Array, "directions d"]
    outside: Bool[Array, ""]
    hedge: ArrayLike
    unaided: Callable[[Array], Float[Array, "outputs c"]] | None
    unwarp: Callable[[Array], Array]

    @property
    def total(self) -> Float[Array, ""]:
        """The hypervolume, as a share of the box."""
        return self.volumes[0].sum()

    def midpoints(self, turn: Int[Array, ""], count: int) -> Float[Array, "count d"]:
        """Points halfway between designs of the front, where one that fills a gap may lie: others each `turn`."""
        index = np.arange(count, dtype=np.int32)
        pairs = np.stack([index, index * index + count]) + turn * np.array([[count + 1], [3 * count + 5]], np.int32)
        return take(self.holders, jax.lax.rem(pairs, jnp.int32(len(self.holders)))).mean(axis=0)

    def added(self, values: Float[Array, "objectives a c"], held: Float[Array, "#a directions"]) -> Float[Array, "a c"]:
        """What each set of values would add to the volumes that are `held`, as a share of the box."""
        hoped = jnp.minimum(shares(self.unwarp(values), self.worst, self.best), _MOST_HOPED)
        return jnp.sum(jnp.maximum(ray_volumes(hoped) - held[:, None], 0), axis=2)


def shares(values: Float[Array, "objectives a b"], worst: Array, best: Array) -> Array:
    """How far values lie from the worst corner of the box, as shares of it. All are in the user's units."""
    return (values - worst[:, None, None]) / where(best > worst, best - worst, 1)[:, None, None]
