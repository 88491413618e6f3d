"""A prior in the form that the algebra uses: each level mixes some stationary processes and some features."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip, on_diagonal, where
from mfosemo_jax.models import _kernels
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import effects
from mfosemo_jax.models._kernels import Kernel


def plane(points: Float[Array, "c d"]) -> Float[Array, "c d"]:
    """Features whose sum, with standard normal weights, has a variance of 1 over the cube."""
    return (points - 0.5) * (12 / points.shape[1]) ** 0.5


def level_beyond(points: Float[Array, "c d"]) -> Float[Array, "c d"]:
    """Points drawn in, so that far outside the cube a plane does not grow and a main effect does not repeat."""
    return clip(points, -0.5, 1.5)


class Placed(NamedTuple):
    """Points, each at a level or between levels, as their weights on the prior's processes and features."""

    x: Float[Array, "n d"]
    processes: Float[Array, "stationary n"]
    features: Float[Array, "n features"]


class Prior(struct.PyTreeNode):
    """f^(m)(x) = Σ_i processes[m, i] g_i(x) + Σ_j loadings[m, j] w_j φ_j(x), in standardised units.

    The g_i are independent, with `kernel` and a row of `inverse_square` length scales each, and the w_j are standard
    normal. The features φ are the main effects' basis, if there are any, then `planes` planes, and then constants.

    Attributes:
        featured: The features are of the first so many inputs, which are those that have main effects if any have.
        varying: Each level's weight on each process, on the main effects as a whole, and on each plane.
        noise_variance: The noise that is learned. The known noise is added to it.
        floor: The part of that which only guards against rounding.
        rate: Between two rungs of a range, a function passes from one to the other as an error that decays so.
    """

    kernel: Kernel = struct.field(pytree_node=False)
    has_effects: bool = struct.field(pytree_node=False)
    planes: int = struct.field(pytree_node=False)
    featured: int = struct.field(pytree_node=False)
    inverse_square: Float[Array, "stationary d"]
    varying: Float[Array, "levels varying"]
    loadings: Float[Array, "levels features"]
    noise_variance: Float[Array, " levels"]
    floor: Float[Array, " levels"]
    rate: Float[Array, ""] | None

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        inverse_square: Float[Array, "stationary d"],
        effect_lengthscale: Float[Array, " d"] | None,
        varying: Float[Array, "levels varying"],
        constants: Float[Array, "levels constants"],
        noise_variance: Float[Array, " levels"],
        least_noise: float,
        rate: Array | None = None,
    ) -> "Prior":
        """The prior in which each level has these weights. `least_noise` is a share of a level's variance."""
        (stationary, inputs), has_effects = inverse_square.shape, effect_lengthscale is not None
        planes = varying.shape[1] - stationary - has_effects
        featured = inputs if effect_lengthscale is None else len(effect_lengthscale)
        columns = [jnp.repeat(varying[:, stationary + has_effects :], featured, axis=1)] * bool(planes) + [constants]
        if effect_lengthscale is not None:
            columns.insert(0, varying[:, stationary, None] * effects.sizes(effect_lengthscale)[None])
        floor = least_noise * jnp.sum(jnp.concatenate([varying, constants], axis=1) ** 2, axis=1)
        return cls(
            kernel,
            has_effects,
            planes,
            featured,
            inverse_square,
            varying,
            jnp.concatenate(columns, axis=1),
            floor + noise_variance,
            floor,
            rate,
        )

    @property
    def processes(self) -> Float[Array, "levels stationary"]:
        return self.varying[:, : len(self.inverse_square)]

    def features(self, points: Float[Array, "c d"]) -> Float[Array, "c features"]:
        """φ at some points."""
        return _features(points[:, : self.featured], self.has_effects, self.planes, self.loadings.shape[1])

    def between(self, rungs: Float[Array, " levels"], position: Float[Array, " n"]) -> Float[Array, "levels n"]:
        """The weights on the levels that give the function at each position of a range."""
        rungs, rate = where(rungs >= 0, rungs, 0), 1e-3 if self.rate is None else self.rate
        width = jnp.diff(rungs)[:, None]
        covered = jnp.clip(jnp.nan_to_num(position)[None] - rungs[:-1, None], 0, width)
        passed = jnp.expm1(-rate * covered) / jnp.expm1(-rate * where(width > 0, width, 1))
        return jnp.pad(passed, [(1, 0), (0, 0)], constant_values=1) - jnp.pad(passed, [(0, 1), (0, 0)])

    def weights(self, data: Data) -> Float[Array, "levels n"]:
        """Each row in use as a mixture of the levels: `data.membership`, but for rows between two rungs."""
        if data.rungs is None or data.position is None:
            return data.membership
        return where(data.continuous & data.mask[None], self.between(data.rungs, data.position), data.membership)

    def place(self, points: Float[Array, "n d"], weights: Float[Array, "levels #n"]) -> Placed:
        """Points at the mixtures of levels that are the columns of `weights`."""
        return Placed(points, self.processes.T @ weights, self.features(points) * (weights.T @ self.loadings))

    def level_covariance(self, points: Float[Array, "c d"]) -> Float[Array, "levels levels c"]:
        """The covariance between levels at each point."""
        steady, loadings = self.processes @ self.processes.T, self.loadings[:, None] * self.loadings[None]
        return steady[:, :, None] + loadings @ (self.features(points) ** 2).T

    def covariance(
        self, points: Float[Array, "a d"], levels: Float[Array, "m levels"], right: Placed
    ) -> Float[Array, "m a b"]:
        """Of mixtures of levels at `points`, a row each, with placed points."""
        finite = (self.features(points)[None] * (levels @ self.loadings)[:, None]) @ right.features.T
        weights = (levels @ self.processes).T[:, :, None, None] * right.processes[:, None, None]
        each = zip(weights, self.correlations(points, right.x)[:, None], strict=True)
        return sum((weight * correlation for weight, correlation in each), finite)

    def correlations(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "stationary a b"]:
        """Of each stationary process."""
        return _kernels.correlations(self.kernel, self.inverse_square, left, right)

    @jax.jit
    def cross(self, left: Placed, right: Placed) -> Float[Array, "a b"]:
        """The covariance of two sets of placed points."""
        return mixed(self.correlations(left.x, right.x), left, right)

    def row_noise_variance(self, data: Data) -> Float[Array, " n"]:
        """The noise variance of each row."""
        return self.noise_variance @ self.weights(data) + where(data.mask, data.known_noise, 0) ** 2

    def rows(self, data: Data) -> tuple[Placed, Float[Array, " n"]]:
        """The rows placed, and their noise. Unused rows become rows of the identity, so that they change nothing."""
        return self.place(data.x, self.weights(data)), where(data.mask, self.row_noise_variance(data), 1)

    def gram(self, data: Data) -> tuple[Float[Array, "n n"], Placed]:
        """K + σ²I, and the rows placed."""
        rows, noise = self.rows(data)
        return self.cross(rows, rows) + on_diagonal(noise), rows


def mixed(correlations: Float[Array, "stationary a b"], left: Placed, right: Placed) -> Float[Array, "a b"]:
    """The covariance of placed points. Written out, the sum fuses with its terms, as a reduction would not."""
    return sum(correlations * left.processes[:, :, None] * right.processes[:, None], left.features @ right.features.T)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _features(points: Array, has_effects: bool, planes: int, count: int) -> Array:
    near = level_beyond(points)
    columns = ([effects.basis(near)] if has_effects else []) + [plane(near)] * planes
    constants = count - sum(column.shape[1] for column in columns)
    return jnp.concatenate([*columns, jnp.ones((len(points), constants), points.dtype)], axis=1)
