"""The posterior of a Gaussian process at every fidelity, and the one factorisation that it rests on."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import diagonal, in_blocks, on_diagonal, precise, take, total, where
from mfosemo_jax.models._data import Data, as_level, as_points
from mfosemo_jax.models._posterior import Forecast, Moments, Posterior
from mfosemo_jax.models._prior import Draws, Placed, Prior, squared_distances

_LEAST_VARIANCE = 1e-7  # as a share of the prior's, below which it is rounding error
_TOP, _CHEAP, _NO_VALUE, _UNUSED = np.arange(4, dtype=np.int32)


class GPPosterior(Posterior):
    """A conditioned `GP`. It has all the methods of `Posterior`.

    Its rows are factorised in order: top values, cheap ones, and rows without a value. So the first entries of L⁻¹y
    give the posterior of the top values alone, and its last can be 0, which leaves the mean alone.
    """

    _prior: Prior
    _centre: Float[Array, ""]  # the algebra is in standardised units: a value is `_centre` + `_unit` z
    _unit: Float[Array, ""]
    _order: Int[Array, " m"]  # the rows of `data` that are factorised
    _kind: Int[Array, " m"]
    _rows: Placed
    _noise: Float[Array, " m"]
    _whitener: Float[Array, "m m"]  # L⁻¹, for LLᵀ = K + σ²I
    _white: Float[Array, " m"]  # L⁻¹y
    _log_density: Float[Array, ""]
    _features: int = struct.field(pytree_node=False)

    def _project(self, xs: Array, levels: Float[Array, "*fidelities #c levels"]) -> tuple[Placed, Array, Array]:
        """The points placed, their standardised mean kᵀ(K + σ²I)⁻¹y, and L⁻¹k."""
        placed = self._prior.place(xs, levels)
        with_rows = self._prior.cross(placed, self._rows)
        return placed, with_rows @ (self._white @ self._whitener), with_rows @ self._whitener.T

    def _variance(self, placed: Placed, projection: Array) -> Array:
        before = placed.dot(placed)
        return jnp.maximum(before - total(projection**2), _LEAST_VARIANCE * before + 1e-20)

    @precise
    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`. A level may lie between two, as in a range."""
        at = self.data.at_each(as_level(level, self.data))
        placed, mean, projection = self._project(as_points("xs", xs, self.data), at)
        return self._centre + self._unit * mean, self._unit * jnp.sqrt(self._variance(placed, projection))

    @precise
    def forecast(self, xs: Float[Array, "c d"], level: Int[Array, " c"]) -> Forecast:
        both, _, (top, own) = self._project(xs, self.data.at(jnp.stack([jnp.full_like(level, self.data.top), level])))
        at_top, at_own = (Placed(both.x, both.weights[at], both.features[at]) for at in (0, 1))
        unaided = where(self._kind == _TOP, top, 0)
        variance, observed = self._variance(at_top, top), self._variance(at_own, own)
        observed += take(self.noise_variance(), level) / self._unit**2
        explained = jnp.minimum((at_top.dot(at_own) - total(top * own)) ** 2 / observed, variance)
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
        with_top = placed.dot(top) - jnp.einsum("lcm,cm->lc", projection, take(projection, data.top))
        with_targets = (
            self._between(placed, projection, targets, data.top) if len(targets) else mean[..., None][..., :0]
        )
        scaled = (self._unit**2 * each for each in (self._variance(placed, projection), with_top, with_targets))
        return Moments(self._centre + self._unit * mean, *scaled)

    def _between(self, left: Placed, projection: Array, others: Array, level: ArrayLike) -> Array:
        right, _, other = self._project(others, self.data.at_each(level))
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
        placed, _, projection = self._project(left, self.data.at_each(level))
        other_level = level if other_level is None else as_level(other_level, self.data)
        return self._unit**2 * self._between(placed, projection, right, other_level)

    @precise
    def fantasize(self, x: Float[Array, " d"], level: Array, y: Array) -> "GPPosterior":
        """The factor gains one row, which takes a time of the order of its size, and not of a new factorisation."""
        data, level = self.data, jnp.asarray(level)
        placed, mean, projection = self._project(as_points("x", x[None], data), data.at_each(level))
        noise = data.at(level) @ self.noise_variance() / self._unit**2
        noise = where(level >= 0, noise + self._prior.rounding * jnp.sum(placed.features**2), 1)
        inverse = jax.lax.rsqrt(self._variance(placed, projection) + noise)
        white = where(level >= 0, inverse * ((y - self._centre) / self._unit - mean), 0)
        last = inverse * jnp.append(-projection @ self._whitener, 1)
        density = where(level >= 0, jnp.log(inverse[0]) - 0.5 * (white[0] ** 2 + math.log(2 * math.pi)), 0)
        return self.replace(
            data=data.with_row(x, level, y),
            _order=jnp.append(self._order, len(data.y)),
            _kind=jnp.append(self._kind, where(level >= 0, _CHEAP, _UNUSED)),  # the top values must come first
            _rows=jax.tree.map(lambda *each: jnp.concatenate(each), self._rows, placed),
            _noise=jnp.append(self._noise, noise),
            _whitener=jnp.concatenate([jnp.pad(self._whitener, [(0, 0), (0, 1)]), last[None]]),
            _white=jnp.append(self._white, white),
            _log_density=self._log_density + density,
        )

    def noise_variance(self) -> Float[Array, " levels"]:
        return self._unit**2 * _learned_noise(self._prior) + self.data.noise**2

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

    def log_likelihood(self) -> Float[Array, ""]:
        """Of the rows that are factorised."""
        return self._log_density - jnp.sum(where(self._kind < _NO_VALUE, jnp.log(self._unit), 0))

    def _at_rows(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The standardised mean of a new value at each row, and its variance."""

        def block(index: Array) -> tuple[Array, Array]:
            rows = self.data.rows(index)
            placed, mean, projection = self._project(rows.x, rows.row_levels)
            noise = rows.row_levels @ _learned_noise(self._prior) + (rows.known_noise / self._unit) ** 2
            return mean, self._variance(placed, projection) + noise

        return in_blocks(block, jnp.arange(len(self.data.y)))

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """A row that is not factorised is predicted in the ordinary way."""
        (mean, variance), precision = self._at_rows(), jnp.sum(self._whitener**2, axis=0)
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


def _learned_noise(prior: Prior) -> Float[Array, " levels"]:
    return prior.mixture.noise_variance + prior.floor


def _kinds(data: Data) -> Int[Array, " n"]:
    return where(data.mask, where(data.level == data.top, _TOP, _CHEAP), where(data.pending, _NO_VALUE, _UNUSED))


def order(data: Data, size: int) -> Int[Array, " m"]:
    """The numbers of up to `size` rows, in the order in which they are factorised."""
    kind = _kinds(data)
    chosen = jnp.arange(len(kind), dtype=jnp.int32) if len(kind) <= size else data.representatives(size)
    return jax.lax.sort((kind if len(kind) <= size else take(kind, chosen), chosen), num_keys=1)[1]


def standardized(data: Data, centre: ArrayLike, unit: ArrayLike) -> Data:
    """The data, counted from `centre` in `unit`."""
    y = where(data.mask, (data.y - centre) / unit, 0)
    return data.replace(y=y, noise=data.noise / unit, row_noise=data.row_noise / unit)


def factorize(prior: Prior, rows: Data, features: int, noise: Array | None = None) -> GPPosterior:
    """The posterior of standardised rows that are in `order`. Unused ones become rows of the identity."""
    kind, one = _kinds(rows), jnp.ones((), rows.y.dtype)
    levels, known = where((kind < _UNUSED)[:, None], rows.row_levels, 0), kind < _NO_VALUE
    placed = prior.place(rows.x, levels)
    if noise is None:
        rounding = prior.rounding * jnp.sum(jax.lax.stop_gradient(placed.features) ** 2, axis=-1)
        noise = where(kind < _UNUSED, levels @ _learned_noise(prior) + rows.known_noise**2 + rounding, 1)
    whitener = whiten(gram := prior.cross(placed, placed) + on_diagonal(noise))
    white = where(known, whitener @ rows.y, 0)
    density = log_density(gram, rows.y, jax.lax.stop_gradient(whitener), known)
    return GPPosterior(
        rows, prior, 0 * one, one, jnp.arange(len(kind)), kind, placed, noise, whitener, white, density, features
    )


def of_all(
    posterior: GPPosterior, data: Data, order: Array, centre: ArrayLike = 0.0, unit: ArrayLike = 1.0
) -> GPPosterior:
    """The posterior of `data`, given that of its rows in `order`, which were counted from `centre` in `unit`.

    Any other row counts through the nearest of those at its own level: its surprise, by the factorised rows, is taken
    as one more value of that neighbour's own surprise.
    """
    rows, noise, dtype = standardized(data, centre, unit).rows(order), posterior._noise, data.y.dtype
    whole = {"data": data, "_order": order, "_centre": jnp.asarray(centre, dtype), "_unit": jnp.asarray(unit, dtype)}
    if len(order) == len(data.y):
        return posterior.replace(**whole)

    def nearest(index: Array) -> Array:
        own = data.rows(index)
        fellows = (own.level[:, None] == rows.level) & rows.mask
        return jnp.argmin(squared_distances(own.x, rows.x) + where(fellows, 0, 1e9), axis=1)

    (mean, variance), cell = posterior.replace(**whole)._at_rows(), in_blocks(nearest, jnp.arange(len(data.y)))
    weight = where(data.mask & (take(rows.level, cell) == data.level), 1 / variance, 0).at[order].set(0)
    surprise = (data.y - centre) / unit - mean - take(noise * (posterior._white @ posterior._whitener), cell)
    total, pull = (jnp.zeros_like(noise).at[cell].add(each) for each in (weight, weight * surprise))
    pooled = 1 / (1 / noise + total)
    noise = jnp.maximum(pooled, posterior._prior.rounding * posterior._rows.dot(posterior._rows))
    return factorize(posterior._prior, rows.replace(y=rows.y + pooled * pull), posterior._features, noise).replace(
        **whole
    )


def _inverse_factor(matrix: Array) -> Array:
    """W from WL = I. That from LW = I is as near L⁻¹, but whitens clustered points far less exactly."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.jit
def _whiten(matrix: Array) -> Array:
    """Under `vmap` on a CPU, take one matrix at a time.

    JAX before 0.12 shares a batch of LAPACK calls among XLA's threads and waits for them on one of those threads. That
    deadlocks once as many programs run as there are threads: in a threaded study, or on virtual devices.
    """
    if jax.__version_info__ >= (0, 12):
        return _inverse_factor(matrix)
    in_turn = jax.custom_batching.sequential_vmap(_inverse_factor)
    return jax.lax.platform_dependent(matrix, cpu=in_turn, default=_inverse_factor)


@jax.custom_jvp
def whiten(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for LLᵀ = `matrix`, which turns every later solve into a product. It is NaN unless that is definite."""
    return _whiten(matrix)


@whiten.defjvp
@precise
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitener = whiten(primals[0])
    change = whitener @ tangents[0] @ whitener.T
    return whitener, (0.5 * on_diagonal(diagonal(change)) - jnp.tril(change)) @ whitener


@jax.custom_jvp
def log_density(covariance: Float[Array, "n n"], y: Array, whitener: Array, known: Array) -> Float[Array, ""]:
    """ln N(y; 0, K) of the first entries, which are `known`, given the `whitener` of K, which has no say in a slope."""
    each = jnp.log(diagonal(whitener)) - 0.5 * ((whitener @ y) ** 2 + math.log(2 * math.pi))
    return jnp.sum(where(known, each, 0))


@log_density.defjvp
@precise
def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The gradient in K is (ααᵀ − K⁻¹)/2 with α = K⁻¹y, so the factorisation needs no derivative.
    _, y, whitener, known = primals
    leading = where(known[:, None], whitener, 0)
    alpha = (leading @ y) @ leading
    slope = 0.5 * (alpha[:, None] * alpha - leading.T @ leading)
    return log_density(*primals), jnp.sum(slope * tangents[0]) - alpha @ tangents[1]
