"""The posterior of a Gaussian process, at every fidelity."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import diagonal, in_blocks, take, where
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_level, as_points
from mfosemo_jax.models._kernels import squared_distances
from mfosemo_jax.models._linalg import whiten
from mfosemo_jax.models._posterior import Forecast, Moments, Posterior
from mfosemo_jax.models._prior import Draws, Placed, Prior

_LEAST_VARIANCE = 1e-7  # as a share of the prior's, below which it is rounding error
_TOP, _CHEAP, _NO_VALUE, _UNUSED = np.arange(4, dtype=np.int32)


class GPPosterior(Posterior):
    """A conditioned `GP`. It has the methods of `Posterior`, and `covariance`.

    Its rows are factorised in order: top values, cheap ones, and rows without a value. So the first entries of L⁻¹y
    give the posterior of the top values alone, and its last can be 0, which leaves the mean alone.
    """

    _prior: Prior
    _centre: Float[Array, ""]  # the algebra is in standardised units: a value is `_centre` + `_unit` z
    _unit: Float[Array, ""]
    _order: Int[Array, " m"]
    _kind: Int[Array, " m"]
    _rows: Placed
    _noise: Float[Array, " m"]
    _whitener: Float[Array, "m m"]  # L⁻¹, for LLᵀ = K + σ²I
    _white: Float[Array, " m"]  # L⁻¹y
    _features: int = struct.field(pytree_node=False)

    def _project(self, xs: Array, levels: Float[Array, "*fidelities #c levels"]) -> tuple[Placed, Array, Array]:
        """The points placed, their standardised mean kᵀ(K + σ²I)⁻¹y, and L⁻¹k."""
        placed = self._prior.place(xs, levels)
        with_rows = self._prior.cross(placed, self._rows)
        return placed, with_rows @ (self._white @ self._whitener), with_rows @ self._whitener.T

    def _variance(self, placed: Placed, projection: Array) -> Array:
        before = placed.dot(placed)
        return jnp.maximum(before - jnp.sum(projection**2, axis=-1), _LEAST_VARIANCE * before + 1e-20)

    @precise
    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`. A level may lie between two, as in a range."""
        at = self.data.at(as_level(level, self.data))[None]
        placed, mean, projection = self._project(as_points("xs", xs, self.data), at)
        return self._centre + self._unit * mean, self._unit * jnp.sqrt(self._variance(placed, projection))

    @precise
    def forecast(self, xs: Float[Array, "c d"], level: Int[Array, " c"]) -> Forecast:
        both, _, (top, own) = self._project(xs, self.data.at(jnp.stack([jnp.full_like(level, self.data.top), level])))
        at_top, at_own = (Placed(both.x, both.weights[at], both.features[at]) for at in (0, 1))
        unaided = where(self._kind == _TOP, top, 0)
        variance, observed = self._variance(at_top, top), self._variance(at_own, own)
        observed += take(self.noise_variance(), level) / self._unit**2
        explained = jnp.minimum((at_top.dot(at_own) - jnp.sum(top * own, axis=1)) ** 2 / observed, variance)
        return Forecast(
            mean=self._centre + self._unit * (top @ self._white),
            variance=self._unit**2 * variance,
            explained=self._unit**2 * explained,
            unaided_mean=self._centre + self._unit * (unaided @ self._white),
            unaided_variance=self._unit**2 * self._variance(at_top, unaided),
        )

    @precise
    def moments(self, xs: Float[Array, "c d"], targets: Float[Array, "targets d"]) -> Moments:
        data = self.data
        placed, mean, projection = self._project(xs, data.at(np.arange(data.levels)[:, None]))
        top = Placed(placed.x, take(placed.weights, data.top), take(placed.features, data.top))
        with_top = placed.dot(top) - jnp.sum(projection * take(projection, data.top), axis=2)
        with_targets = self._between(placed, projection, targets, data.top) if len(targets) else mean[..., None][..., :0]
        scaled = (self._unit**2 * each for each in (self._variance(placed, projection), with_top, with_targets))
        return Moments(self._centre + self._unit * mean, *scaled)

    def _between(self, left: Placed, projection: Array, others: Array, level: ArrayLike) -> Array:
        right, _, other = self._project(others, self.data.at(level)[None])
        return self._prior.cross(left, right) - projection @ other.T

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
        placed, _, projection = self._project(left, self.data.at(level)[None])
        other_level = level if other_level is None else as_level(other_level, self.data)
        return self._unit**2 * self._between(placed, projection, right, other_level)

    @precise
    def noise_variance(self) -> Float[Array, " levels"]:
        every = jnp.eye(self.data.levels, dtype=self._white.dtype)
        centres = self._prior.place(jnp.full((len(every), self.data.x.shape[1]), 0.5, every.dtype), every)
        return self._unit**2 * self._prior.noise(centres, every, len(self._white)) + self.data.noise**2

    @precise
    def sample_paths(self, key: Array, count: int) -> "Paths":
        """`count` functions from the top level's posterior. `paths(xs)` is `[count, len(xs)]` and has derivatives.

        Each is a draw f̃ from the prior, plus kᵀ(K + σ²I)⁻¹(y − f̃(X) − ε). So cheap values condition it too.
        """
        count = _checks.integer("count", count, 1)
        draws, normal = self._prior.draw(key, count, self._features, len(self._white))
        at_rows = draws(self._rows) + normal * jnp.sqrt(self._noise)
        return Paths(self, draws, (self._white - at_rows @ self._whitener.T) @ self._whitener)

    @staticmethod
    def one_path(paths: "Paths", index: Array, xs: Float[Array, "c d"]) -> Float[Array, "1 c"]:
        draws = paths.draws._replace(waves=paths.draws.waves[index, None], finite=paths.draws.finite[index, None])
        return paths.replace(draws=draws, update=paths.update[index, None])(xs)

    @precise
    def log_likelihood(self) -> Float[Array, ""]:
        each = jnp.log(diagonal(self._whitener) / self._unit) - 0.5 * (self._white**2 + math.log(2 * math.pi))
        return jnp.sum(where(self._kind < _NO_VALUE, each, 0))

    def _at_rows(self, data: Data) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The standardised mean of a new value at each row, and its variance."""

        def block(index: Array) -> tuple[Array, Array]:
            rows = data.rows(index)
            placed, mean, projection = self._project(rows.x, rows.row_levels)
            noise = self._prior.noise(placed, rows.row_levels, len(self._white)) + (rows.known_noise / self._unit) ** 2
            return mean, self._variance(placed, projection) + noise

        return in_blocks(block, jnp.arange(len(data.y)))

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """A row that is not factorised is predicted in the ordinary way."""
        (mean, variance), precision = self._at_rows(self.data), jnp.sum(self._whitener**2, axis=0)
        own = where(self._kind < _NO_VALUE, self._order, len(mean))
        left_out = take(self.data.y - self._centre, self._order) / self._unit - self._white @ self._whitener / precision
        mean, variance = mean.at[own].set(left_out, mode="drop"), variance.at[own].set(1 / precision, mode="drop")
        return self._centre + self._unit * mean, self._unit * jnp.sqrt(variance)


class Paths(struct.PyTreeNode):
    """Functions that are drawn from the top level's posterior."""

    posterior: GPPosterior
    draws: Draws
    update: Float[Array, "s m"]

    @precise
    def __call__(self, xs: ArrayLike) -> Float[Array, "s c"]:
        """Every path's value at `xs`."""
        own, data = self.posterior, self.posterior.data
        placed = own._prior.place(as_points("xs", xs, data), data.at(data.top)[None])
        return own._centre + own._unit * (self.draws(placed) + self.update @ own._prior.cross(placed, own._rows).T)


def condition(prior: Prior, data: Data, centre: Array, unit: Array, size: int, features: int) -> GPPosterior:
    """Factorise up to `size` rows. Any others count through the nearest of those at their own level."""
    scaled = standardized(data, centre, unit)
    kind = where(data.mask, where(data.level == data.top, _TOP, _CHEAP), where(data.pending, _NO_VALUE, _UNUSED))
    chosen = jnp.arange(len(kind), dtype=jnp.int32) if len(kind) <= size else data.representatives(size)
    kind, order = jax.lax.sort((take(kind, chosen), chosen), num_keys=1)
    rows = scaled.rows(order)
    placed, noise = prior.rows(rows, kind < _UNUSED)

    def given(y: Array, noise: Array) -> GPPosterior:
        whitener = whiten(prior.gram(placed, noise))
        white = where(kind < _NO_VALUE, whitener @ y, 0)
        return GPPosterior(data, prior, centre, unit, order, kind, placed, noise, whitener, white, features)

    posterior = given(rows.y, noise)
    return posterior if len(data.y) <= size else given(*_pooled(posterior, scaled, rows))


def standardized(data: Data, centre: Array, unit: Array) -> Data:
    """The data, counted from `centre` in `unit`."""
    y = where(data.mask, (data.y - centre) / unit, 0)
    return data.replace(y=y, noise=data.noise / unit, row_noise=data.row_noise / unit, standardized=True)


def _pooled(posterior: GPPosterior, data: Data, rows: Data) -> tuple[Array, Array]:
    """The value and the noise of each factorised row, once it also stands for the other rows that are nearest to it.

    Another row's surprise, by the factorised ones, is taken as one more value of its neighbour's own surprise.
    """

    def nearest(index: Array) -> Array:
        own = data.rows(index)
        fellows = (own.level[:, None] == rows.level) & rows.mask
        return jnp.argmin(squared_distances(own.x, rows.x) + where(fellows, 0, 1e9), axis=1)

    (mean, variance), noise = posterior._at_rows(posterior.data), posterior._noise
    cell = in_blocks(nearest, jnp.arange(len(data.y)))
    weight = where(data.mask & (take(rows.level, cell) == data.level), 1 / variance, 0).at[posterior._order].set(0)
    total, pull = (jnp.zeros_like(noise).at[cell].add(each) for each in (weight, weight * (data.y - mean)))
    own_surprise = noise * (posterior._white @ posterior._whitener)
    floor = posterior._prior.noise(posterior._rows, 0 * rows.row_levels, len(noise))
    pooled = 1 / (1 / noise + total)
    return rows.y + pooled * (pull - total * own_surprise), jnp.maximum(pooled, floor)
