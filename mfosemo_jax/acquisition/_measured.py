"""The hypervolume that the measured designs hold, and what other values would add to it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._arrays import take, where
from mfosemo_jax.pareto._volume import ray_volumes

# The far tail of a warped prediction counts as at most this many times the front's extent.
_MOST_HOPED = 2.0
_GAPS, _NEAR, _STARTS, _TURNS = 16, 24, 56, 16


def _steps(inputs: int) -> NDArray[np.float64]:
    """Normal steps, from a fifth to a fiftieth of each range, for the last starts of each turn."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(_TURNS, _NEAR, inputs)) * 0.2 * 0.1 ** rng.random((_TURNS, _NEAR, 1))
    return np.pad(steps, [(0, 0), (_STARTS - _NEAR, 0), (0, 0)])


@dataclasses.dataclass(frozen=True)
class Holding:
    """The hypervolume that the measured designs hold along each direction, in a box from `worst` to `best`.

    Attributes:
        values: Each row's top values in the model's unit, with estimates in place of pending and noisy ones.
        valid: The rows with a top value whose design is feasible and measured in full.
        corner: `worst` in the model's unit.
        reference: The user's reference point in that unit, as losses.
        volumes: Of the designs to beat: by `values`, and if there is a `hedge`, by `unaided` estimates.
        holders: The point that holds each direction, among the designs to beat and among all evaluated ones.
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
    holders: Float[Array, "2 directions d"]
    outside: Bool[Array, ""]
    hedge: ArrayLike
    unaided: Callable[[Array], Float[Array, "outputs c"]] | None
    unwarp: Callable[[Array], Array]

    @property
    def total(self) -> Float[Array, ""]:
        """The hypervolume, as a share of the box."""
        return self.volumes[0].sum()

    def starts(self, turn: Int[Array, ""]) -> Float[Array, "starts d"]:
        """Where a search may start, other points each `turn`: in the front's gaps, and at and near the best designs."""
        (_, rays, inputs), index = self.holders.shape, np.arange(_STARTS, dtype=np.int32)
        ends = np.stack([index, np.where(index < _GAPS, index * index + _GAPS, index)])
        strides = np.where(index < _GAPS, np.array([[_GAPS + 1], [3 * _GAPS + 5]]), _STARTS).astype(np.int32)
        rows = jax.lax.rem(ends + turn * strides, jnp.int32(rays)) + (rays * (index >= _GAPS)).astype(np.int32)[None]
        steps = take(_steps(inputs).astype(self.holders.dtype), jax.lax.rem(turn, jnp.int32(_TURNS)))
        return take(self.holders.reshape(-1, inputs), rows).mean(axis=0) + steps

    def added(self, values: Float[Array, "objectives a c"], held: Float[Array, "#a directions"]) -> Float[Array, "a c"]:
        """What each set of values would add to the volumes that are `held`, as a share of the box."""
        hoped = jnp.minimum(shares(self.unwarp(values), self.worst, self.best), _MOST_HOPED)
        return jnp.sum(jnp.maximum(ray_volumes(hoped) - held[:, None], 0), axis=2)


def shares(values: Float[Array, "objectives a b"], worst: Array, best: Array) -> Array:
    """How far values lie from the worst corner of the box, as shares of it. All are in the user's units."""
    return (values - worst[:, None, None]) / where(best > worst, best - worst, 1)[:, None, None]
