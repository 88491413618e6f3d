"""The exact posterior of one output at every fidelity."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import diagonal, on_diagonal, take, where
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_level, as_points, by_level
from mfosemo_jax.models._gp import paths
from mfosemo_jax.models._gp.linalg import noise_floor, whiten
from mfosemo_jax.models._gp.prior import Placed, Prior
from mfosemo_jax.models._protocols import Moments, Posterior, correlation_over
from mfosemo_jax.models._scaling import Scaling

_PRIOR_DESIGNS = 2


class GPPosterior(Posterior):
    """A conditioned `GP`. It has the methods of `Posterior`, and `covariance`."""

    _rows: Data  # standardised, and with the pending rows in its mask
    _placed: Placed
    _scaling: Scaling | None  # leads back from `_rows` to `data`, unless those were standardised already
    _prior: Prior
    _whitener: Float[Array, "n n"]  # L⁻¹, for LLᵀ = K + σ²I, which turns every later solve into a product
    _white: Float[Array, " n"]  # L⁻¹y
    _turn: Int[Array, " n"] | None  # if they are in this order: 0 for a top value, 1 for a cheap one and 2 for none
    _log_determinant: Float[Array, ""]
    _widening: Float[Array, ""]  # on every deviation
    _fitted_counts: tuple[float, float]
    _features: int = struct.field(pytree_node=False)

    def _one_hot(self, level: ArrayLike) -> Float[Array, "1 levels"]:
        return (jnp.asarray(level, jnp.int32) == np.arange(self.data.levels, dtype=np.int32)[None]).astype(
            self._white.dtype
        )

    def _value(self, z: Array, level: ArrayLike) -> Array:
        return z if self._scaling is None else self._scaling.unwarp(z, level)

    def _unit(self, level: ArrayLike) -> Array:
        """The factor from a standardised deviation at a level to the data's unit."""
        return self._widening if self._scaling is None else self._widening * self._scaling.scale[level]

    def _between(self, left: Array, levels: Any, projection: Array, right: Array, level: ArrayLike) -> Array:
        """The standardised posterior covariance of `levels` at `left`, whose L⁻¹k is known, with `level` at `right`."""
        prior, other = self._prior, self._one_hot(level)
        placed = prior.place(right, other.T)
        before = prior.covariance(left, levels, placed)
        return before - projection @ (self._whitener @ prior.cross(self._placed, placed))

    def _with_rows(self, points: Array) -> Float[Array, "levels c n"]:
        return _at_every_level(self._prior, points, self._placed)

    @precise
    def moments(self, xs: Float[Array, "c d"], targets: Float[Array, "targets d"]) -> Moments:
        """The mean kᵀ(K + σ²I)⁻¹y, and the variances and covariances, at every level."""
        points, top, levels = as_points("xs", xs, self.data), self.data.top, np.arange(self.data.levels)[:, None]
        with_rows, every = self._with_rows(points), np.eye(len(levels), dtype=points.dtype)
        projection, covariance = with_rows @ self._whitener.T, self._prior.level_covariance(points)
        prior_variance = jnp.sum(covariance * every[:, :, None], axis=1)
        variance = prior_variance - jnp.sum(projection**2, axis=2)
        at_top = [by_level(jnp.moveaxis(table, 0, -1), top) for table in (covariance, projection)]
        with_top = at_top[0] - jnp.sum(projection * at_top[1][None], axis=2)
        with_targets = jnp.zeros((*variance.shape, 0), points.dtype)
        if len(targets):
            with_targets = self._between(points, every, projection, as_points("targets", targets, self.data), top)
        unit, top_unit = jnp.broadcast_to(self._unit(levels), levels.shape), self._unit(top)
        return Moments(
            mean=self._value(with_rows @ (self._white @ self._whitener), levels),
            variance=unit**2 * jnp.maximum(variance, 1e-2 * noise_floor(variance.dtype) * prior_variance),
            top_covariance=unit * top_unit * with_top,
            target_covariance=(unit * top_unit)[:, :, None] * with_targets,
        )

    @precise
    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`. The mean alone takes time linear in the number of rows."""
        level = as_level(level, self.data)
        return self._predict(as_points("xs", xs, self.data), self._one_hot(level), level)

    @precise
    def predict_between(
        self, xs: ArrayLike, position: ArrayLike, level: ArrayLike | None = None
    ) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        points, level = as_points("xs", xs, self.data), as_level(level, self.data)
        if self.data.rungs is None:
            raise ValueError("The data have plain levels, with nothing between them. Give Data its rungs.")
        between = self._prior.between(self.data.rungs, jnp.asarray(position, points.dtype)[None]).T
        return self._predict(points, where(self.data.continuous, between, self._one_hot(level)), level)

    def _predict(self, points: Array, weights: Float[Array, "1 levels"], level: ArrayLike) -> tuple[Array, Array]:
        placed = self._prior.place(points, weights.T)
        with_rows, before = self._prior.cross(placed, self._placed), jnp.sum(placed.features**2, axis=1)
        before += jnp.sum(placed.processes**2, axis=0)
        variance = before - jnp.sum((with_rows @ self._whitener.T) ** 2, axis=1)
        std = jnp.sqrt(jnp.maximum(variance, 1e-2 * noise_floor(variance.dtype) * before))
        return self._value(with_rows @ (self._white @ self._whitener), level), self._unit(level) * std

    def _mean_without_cheap_values(self, condition: Callable[[Data], Posterior]) -> Callable[[Array], Array]:
        if self._turn is None:
            return super()._mean_without_cheap_values(condition)
        return jax.tree_util.Partial(
            GPPosterior._top_mean, self, where(self._turn == 0, self._white, 0) @ self._whitener
        )

    def _log_likelihood_of(self, y: Array, condition: Callable[[Data], Posterior]) -> Float[Array, ""]:
        if self._turn is None or self._scaling is not None:
            return super()._log_likelihood_of(y, condition)
        return self.replace(_white=where(self._turn < 2, self._whitener @ y, 0)).log_likelihood()

    def _top_mean(self, weights: Float[Array, " n"], xs: Array) -> Float[Array, " c"]:
        return self._value(by_level((self._with_rows(xs) @ weights).T, self.data.top), self.data.top)

    @staticmethod
    def _one_path(paths: Any, index: Array, xs: Array) -> Float[Array, "1 c"]:
        return paths.one(index)(xs)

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
        projection = self._prior.covariance(left, self._one_hot(level), self._placed) @ self._whitener.T
        found = self._between(left, self._one_hot(level), projection, right, other_level)[0]
        return self._unit(level) * self._unit(other_level) * found

    @precise
    def sample_paths(self, key: Array, count: int) -> paths.Paths:
        """`count` functions from the top level's posterior. `paths(xs)` is `[count, len(xs)]` and has derivatives."""
        count, top = _checks.integer("count", count, 1), self.data.top
        drawn = paths.draw(
            self._prior, self._rows, self._placed, self._whitener, key, count, self._features, self._unit(top)
        )
        mean = self._white @ self._whitener * (self._unit(top) / self._widening)
        return drawn.replace(update=drawn.update + mean[None], offset=self._value(drawn.offset, top))

    def noise_variance(self) -> Float[Array, " levels"]:
        return self._unit(np.arange(self.data.levels)) ** 2 * (self._prior.noise_variance + self._rows.noise**2)

    @precise
    def log_likelihood(self) -> Float[Array, ""]:
        counts = self.data.counts
        unit = 0 if self._scaling is None else counts @ jnp.log(self._scaling.scale)
        return -0.5 * (self._white @ self._white + self._log_determinant + counts.sum() * math.log(2 * math.pi)) - unit

    @precise
    def correlation(self) -> Float[Array, " levels"]:
        """Over the designs of the data, since the fitted amplitudes also stand for variation far outside them.

        The correlation of those amplitudes counts as a few more designs.
        """
        rows, top, products = self._rows, self.data.top, self._prior.varying @ self._prior.varying.T
        known = rows.mask if rows.pending is None else rows.mask & ~rows.pending
        plain, count = self.replace(_widening=jnp.ones_like(self._widening)), known.sum(dtype=products.dtype)
        seen = correlation_over(plain.moments(rows.x, rows.x[:0]), known, top)
        fitted = by_level(products, top) * jax.lax.rsqrt(diagonal(products) * by_level(diagonal(products), top))
        return (count * seen + _PRIOR_DESIGNS * fitted) / (count + _PRIOR_DESIGNS)

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        precision, level = jnp.sum(self._whitener**2, axis=0), self.data.level
        mean = self._rows.y - self._white @ self._whitener / precision
        return self._value(mean, level), self._unit(level) / jnp.sqrt(precision)

    def for_search(self) -> "GPPosterior":
        return self.replace(_widening=jnp.sqrt(1 + self._fitted_counts[0] * jnp.sum(self._per_value())))

    def variance_inflation(self) -> Float[Array, " levels"]:
        return 1 + self._fitted_counts[1] * jnp.cumsum(self._per_value())

    def _per_value(self) -> Float[Array, " levels"]:
        """As in Akaike's final prediction error, p parameters fitted to n values add p/n. Higher levels inherit it."""
        count = self.data.counts
        if self.data.rungs is not None:  # the rungs below the top of a range share their parameters
            level = jnp.arange(len(count), dtype=jnp.int32)
            below = where(level == 0, count.sum() - count[self.data.top], 0)
            count = where(self.data.continuous & (level < self.data.top), below, count)
        return jnp.minimum(count, 1) / jnp.maximum(count, 1)


@jax.jit
def _at_every_level(prior: Prior, points: Array, rows: Placed) -> Float[Array, "levels c n"]:
    return prior.covariance(points, np.eye(len(prior.varying), dtype=points.dtype), rows)  # type: ignore[arg-type]


def condition(
    prior: Prior, data: Data, rows: Data, scaling: Scaling | None, features: int, fitted_counts: tuple[float, float]
) -> GPPosterior:
    """Condition on `rows`, the standardised `data`.

    With pending rows, the top level's values are factorised first and the pending rows last. The first entries of
    L⁻¹y then give the mean without the cheap values, and its last are exactly 0, which leaves the mean alone.
    """
    known, turn = rows.mask, None
    if rows.pending is None:
        gram, placed = prior.gram(rows)
        whitener = whiten(gram)
        pivots = diagonal(whitener)
    else:
        turn = where(known, (rows.level != rows.top).astype(jnp.int32), 2)
        turn, order = jax.lax.sort((turn, jnp.arange(len(turn), dtype=jnp.int32)), num_keys=1)
        rows, known = rows.replace(mask=known | rows.pending), turn < 2
        placed, noise = prior.rows(rows)
        turned = Placed(take(placed.x, order), take(placed.processes, order, axis=1), take(placed.features, order))
        whitener = whiten(prior.cross(turned, turned) + on_diagonal(take(noise, order)))
        pivots, whitener = diagonal(whitener), take(whitener.T, jnp.argsort(order)).T
    white = where(known, whitener @ rows.y, 0)
    log_determinant = -2 * jnp.sum(where(known, jnp.log(pivots), 0))
    widening = jnp.ones_like(log_determinant)
    return GPPosterior(
        data,
        rows,
        placed,
        scaling,
        prior,
        whitener,
        white,
        turn,
        log_determinant,
        widening,
        fitted_counts,
        features,
    )
