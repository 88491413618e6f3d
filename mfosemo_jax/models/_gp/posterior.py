"""The exact posterior of one output at every fidelity."""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _checks
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_level, as_points
from mfosemo_jax.models._gp import paths
from mfosemo_jax.models._gp.linalg import noise_floor, whiten
from mfosemo_jax.models._gp.prior import Prior
from mfosemo_jax.models._protocols import Moments, Posterior
from mfosemo_jax.models._scaling import Scaling


class GPPosterior(Posterior):
    """A conditioned `GP`. It has the methods of `Posterior`, and `covariance`."""

    _rows: Data  # standardised, and with the pending rows in its mask
    _scaling: Scaling
    _prior: Prior
    _whitener: Float[Array, "n n"]  # L⁻¹, for LLᵀ = K + σ²I, which turns every later solve into a product
    _white: Float[Array, " n"]  # L⁻¹y
    _log_determinant: Float[Array, ""]
    _widening: Float[Array, ""]  # on every deviation
    _features: int = struct.field(pytree_node=False)
    _fitted_counts: tuple[float, float] = struct.field(pytree_node=False)

    def _one_hot(self, level: ArrayLike) -> Float[Array, "1 levels"]:
        return jax.nn.one_hot(jnp.asarray(level)[None], self.data.levels, dtype=self._white.dtype)

    def _with_rows(self, points: Array, levels: Array) -> Float[Array, "m c n"]:
        return self._prior.covariance(points, levels, self._rows.x, self._prior.weights(self._rows))

    def _between(self, left: Array, levels: Array, projection: Array, right: Array, level: ArrayLike) -> Array:
        """The standardised posterior covariance of `levels` at `left`, whose L⁻¹k is known, with `level` at `right`."""
        other = self._one_hot(level)
        before = self._prior.covariance(left, levels, right, other.T)
        return before - projection @ (self._whitener @ self._with_rows(right, other)[0].T)

    @precise
    def moments(self, xs: Float[Array, "c d"], targets: Float[Array, "targets d"]) -> Moments:
        """The mean kᵀ(K + σ²I)⁻¹y, and the variances and covariances, at every level."""
        top, every = self.data.top, jnp.eye(self.data.levels, dtype=self._white.dtype)
        points = as_points("xs", xs, self.data)
        with_rows = self._with_rows(points, every)
        projection, covariance = with_rows @ self._whitener.T, self._prior.level_covariance(points)
        prior_variance = jnp.diagonal(covariance).T
        variance = prior_variance - jnp.sum(projection**2, axis=2)
        with_top = covariance[top] - jnp.sum(projection * projection[top][None], axis=2)
        with_targets = jnp.zeros((*variance.shape, 0), points.dtype)
        if len(targets):
            with_targets = self._between(points, every, projection, as_points("targets", targets, self.data), top)
        scale = (self._widening * self._scaling.scale)[:, None]
        return Moments(
            mean=self._scaling.unwarp(projection @ self._white, jnp.arange(self.data.levels)[:, None]),
            variance=scale**2 * jnp.maximum(variance, 1e-2 * noise_floor(variance.dtype) * prior_variance),
            top_covariance=scale * scale[top][None] * with_top,
            target_covariance=(scale * scale[top][None])[:, :, None] * with_targets,
        )

    @precise
    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`. The mean alone takes time linear in the number of rows."""
        points, level = as_points("xs", xs, self.data), as_level(level, self.data)
        return self._predict(points, self._one_hot(level), self._prior.level_covariance(points)[level, level], level)

    @precise
    def predict_between(
        self, xs: ArrayLike, position: ArrayLike, level: ArrayLike | None = None
    ) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """`predict` at any position of a range, counted from the origin of `level`."""
        points, level = as_points("xs", xs, self.data), as_level(level, self.data)
        if self.data.rungs is None:
            raise ValueError("The data have plain levels, with nothing between them. Give Data its rungs.")
        between = self._prior.between(self.data.rungs, jnp.asarray(position, points.dtype)[None]).T
        weights = jnp.where(self.data.continuous, between, self._one_hot(level))
        before = jnp.einsum("l,m,lmc->c", weights[0], weights[0], self._prior.level_covariance(points))
        return self._predict(points, weights, before, level)

    def _predict(self, points: Array, weights: Array, before: Array, level: ArrayLike) -> tuple[Array, Array]:
        with_rows = self._with_rows(points, weights)[0]
        variance = before - jnp.sum((with_rows @ self._whitener.T) ** 2, axis=1)
        std = jnp.sqrt(jnp.maximum(variance, 1e-2 * noise_floor(variance.dtype) * before))
        mean = self._scaling.unwarp(with_rows @ (self._white @ self._whitener), level)
        return mean, self._widening * self._scaling.scale[level] * std

    @precise
    def covariance(
        self,
        xs: ArrayLike,
        others: ArrayLike | None = None,
        level: ArrayLike | None = None,
        other_level: ArrayLike | None = None,
    ) -> Float[Array, "c t"]:
        """The covariance of `level` at `xs` with `other_level` at `others`. By default both sides are the first."""
        left, level = as_points("xs", xs, self.data), as_level(level, self.data)
        right = left if others is None else as_points("others", others, self.data)
        other_level = level if other_level is None else as_level(other_level, self.data)
        projection = self._with_rows(left, self._one_hot(level)) @ self._whitener.T
        scale = self._widening * self._scaling.scale
        found = self._between(left, self._one_hot(level), projection, right, other_level)[0]
        return scale[level] * scale[other_level] * found

    @precise
    def sample_paths(self, key: Array, count: int) -> paths.Paths:
        """`count` functions from the top level's posterior. `paths(xs)` is `[count, len(xs)]` and has derivatives."""
        count, top = _checks.integer("count", count, 1), self.data.top
        frequency, weight, offset, update = paths.draw(
            self._prior, self._rows, self._whitener, key, count, self._features
        )
        scale, spread = self._scaling.scale[top], self._widening * self._scaling.scale[top]
        update = spread * update + scale * (self._white @ self._whitener)[:, None]
        offset = spread * offset + self._scaling.centre[top]
        return paths.Paths(self._prior, self._rows, frequency, spread * weight, offset, update)

    def noise_variance(self) -> Float[Array, " levels"]:
        return (self._widening * self._scaling.scale) ** 2 * (self._prior.noise_variance + self._rows.noise**2)

    def log_likelihood(self) -> Float[Array, ""]:
        unit = jnp.sum(jnp.where(self.data.mask, jnp.log(self._scaling.scale)[self.data.level], 0))
        constant = jnp.sum(self.data.mask, dtype=unit.dtype) * math.log(2 * math.pi)
        return -0.5 * (jnp.sum(self._white**2) + self._log_determinant + constant) - unit

    def correlation(self) -> Float[Array, " levels"]:
        mixing = self._prior.varying / jnp.linalg.norm(self._prior.varying, axis=1, keepdims=True)
        return jnp.sum(mixing * mixing[self.data.top][None], axis=1)

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        precision, level = jnp.sum(self._whitener**2, axis=0), self.data.level
        mean = self._rows.y - self._white @ self._whitener / precision
        return self._scaling.unwarp(mean, level), self._widening * self._scaling.scale[level] / jnp.sqrt(precision)

    def for_search(self) -> "GPPosterior":
        return self.replace(_widening=jnp.sqrt(self._inflation(self._fitted_counts[0])[-1]))

    def variance_inflation(self) -> Float[Array, " levels"]:
        return self._inflation(self._fitted_counts[1])

    def _inflation(self, parameters: float) -> Float[Array, " levels"]:
        """As in Akaike's final prediction error, p parameters fitted to n values add p/n. Higher levels inherit it."""
        count = self.data.membership.sum(axis=1)
        if self.data.rungs is not None:  # the rungs below the top of a range share their parameters
            level = jnp.arange(len(count))
            pooled = jnp.where(level < self.data.top, (level == 0) * (count.sum() - count[self.data.top]), count)
            count = jnp.where(self.data.continuous, pooled, count)
        return 1 + jnp.cumsum(parameters * (count > 0) / jnp.maximum(count, 1))


def condition(
    prior: Prior, data: Data, rows: Data, scaling: Scaling, features: int, fitted_counts: tuple[float, float]
) -> GPPosterior:
    """Condition on `rows`, the standardised `data`. Factorised last, pending rows have whitened values of exactly 0."""
    known = rows.mask
    if rows.pending is None:
        whitener = whiten(prior.gram(rows))
        diagonal = jnp.diag(whitener)
    else:
        rows, order = rows.replace(mask=known | rows.pending), jnp.argsort(~known, stable=True)
        whitener = whiten(prior.gram(rows)[order].T[order])
        diagonal, whitener, known = jnp.diag(whitener), whitener.T[jnp.argsort(order)].T, known[order]
    white = jnp.where(known, whitener @ rows.y, 0)
    log_determinant = -2 * jnp.sum(jnp.where(known, jnp.log(diagonal), 0))
    widening = jnp.ones_like(log_determinant)
    return GPPosterior(data, rows, scaling, prior, whitener, white, log_determinant, widening, features, fitted_counts)
