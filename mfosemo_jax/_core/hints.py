"""Hints: what earlier studies say of each design, as further inputs of the model.

Each hint is smoothed once, into a function from designs to scores. Those of an output are blended by how well they
order its measured values, and the blend is one more input. The model then learns what that is worth, as of any input.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import running_count, where
from mfosemo_jax._core.state import Evaluations
from mfosemo_jax.models import GP, Additive, Data, Matern, _kernels

Features = Callable[[Float[Array, "c d"]], Float[Array, "c features"]]

_SMOOTHER, _TYPICAL_NOISE = GP(Additive(Matern())), 0.1
_MOST_COMPARED = 64  # of an output's top values
# Before any measurement a hint is believed by half, which weighs as much as so many measured designs.
_FIRST_BELIEF, _FIRST_WEIGHT = 0.5, 3.0
_DISBELIEF = 0.05  # the weight of no hint at all, beside the squares of the beliefs
_SPREAD = 0.4  # of the new input for a score of 1, where the problem's own inputs lie from 0 to 1


class Hints(struct.PyTreeNode):
    """Each hint's smoothed scores, as kernel regressions. A score is a value's rank, as a standard normal quantile.

    Attributes:
        x: The model's features of a hint's designs, and last how far below the top its fidelity lay, from 0 to 1.
        covers: The outputs that each hint has.
        starts: Designs to begin with, of which the hints give the `known` inputs.
    """

    x: Float[Any, "hints outputs m features+1"]
    inverse_square: Float[Any, "hints outputs features+1"]
    weights: Float[Any, "hints outputs m"]
    covers: Bool[Any, "hints outputs"]
    starts: Float[Any, "k d"]
    known: Bool[Any, "k d"]

    def scores(self, xs: Float[Array, "c features"]) -> Float[Array, "hints outputs c"]:
        """What each hint expects of some designs, at its own top fidelity."""

        def one(x: Array, inverse_square: Array, weights: Array) -> Array:
            return _kernels.correlations(Matern(), inverse_square[None], jnp.pad(xs, [(0, 0), (0, 1)]), x)[0] @ weights

        return jax.vmap(jax.vmap(one))(self.x, self.inverse_square, self.weights)

    def agreement(self, features: Features, rows: Evaluations, top: Any) -> tuple[Array, Array]:
        """Kendall's τ [hints, outputs] between each hint and the values at the top fidelity, and how many those are."""
        at_top, dtype = (rows.finite & (rows.fidelity == top[None])).T, rows.y.dtype
        turn = np.arange(1, min(_MOST_COMPARED, len(rows.used)) + 1, dtype=np.int32)[None, :, None]
        chosen = ((running_count(at_top)[:, None] == turn) & at_top[:, None]).astype(dtype)
        y = jnp.einsum("okn,on->ok", chosen, where(at_top, rows.y.T, 0))
        scores, used = jnp.einsum("okn,hon->hok", chosen, self.scores(features(rows.point))), chosen.sum(axis=2)
        order = jnp.sign(y[:, :, None] - y[:, None]) * used[:, :, None] * used[:, None]
        agreeing = jnp.sum(order[None] * jnp.sign(scores[..., None] - scores[:, :, None]), axis=(2, 3))
        return agreeing / jnp.maximum(jnp.abs(order).sum(axis=(1, 2)), 1)[None], used.sum(axis=1)

    def belief(self, agreement: Array, count: Array) -> Float[Array, "hints outputs"]:
        """How far each hint is believed, from 0 to 1."""
        weight = jnp.maximum(count - 1, 0)[None]
        mean = (weight * agreement + _FIRST_WEIGHT * _FIRST_BELIEF) / (weight + _FIRST_WEIGHT)
        return where(self.covers, jnp.maximum(mean, 0), 0)

    def extended(self, features: Features, rows: Evaluations, top: Any) -> Features:
        """`features`, followed by the blend of each output's hints."""
        squares = self.belief(*self.agreement(features, rows, top)) ** 2
        shares = squares / (squares.sum(axis=0, keepdims=True) + _DISBELIEF)

        def both(points: Array) -> Array:
            blend = jnp.sum(shares[:, :, None] * self.scores(xs := features(points)), axis=0)
            return jnp.concatenate([xs, 0.5 + _SPREAD * blend.T], axis=1)

        return both


def smoothed(_method: Any, _spec: Any, x: Array, scores: Array, mask: Array) -> tuple[Array, Array]:
    """One output's `Hints.inverse_square` and `Hints.weights`: the mean of a Gaussian process that is fitted to it."""
    data = Data(x, np.zeros(len(x), np.int32), scores, mask=mask, learned_noise=_TYPICAL_NOISE, standardized=True)
    params = _SMOOTHER.fit(_SMOOTHER.init(data), data)
    prior = _SMOOTHER.covariance._prior(params, data)
    weights = jax.scipy.linalg.solve(prior.gram(data)[0], data.y, assume_a="pos")
    return prior.inverse_square[0], prior.processes[0, 0] ** 2 * weights
