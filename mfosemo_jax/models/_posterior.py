"""What the optimiser asks of the model of one output, and the posterior of all outputs together."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import clip, in_blocks, precise, some, take, total, where
from mfosemo_jax.models._data import Data, as_level, as_points
from mfosemo_jax.models._transforms import Warp

_MOST_CORRELATED = 512  # of the data's designs


class Moments(NamedTuple):
    """A posterior at some points, at every level, without observation noise.

    Attributes:
        top_covariance: The covariance with the top level at the same point.
        target_covariance: The covariance with the top level at each target.
    """

    mean: Float[Array, "levels c"]
    variance: Float[Array, "levels c"]
    top_covariance: Float[Array, "levels c"]
    target_covariance: Float[Array, "levels c targets"]


class Forecast(NamedTuple):
    """The top level's posterior at some points, and what a value at each point's own fidelity would do to it.

    Attributes:
        explained: The variance of the move that this value would give the mean.
        unaided_mean, unaided_variance: The posterior given the top level's values alone.
    """

    mean: Float[Array, " c"]
    variance: Float[Array, " c"]
    explained: Float[Array, " c"]
    unaided_mean: Float[Array, " c"]
    unaided_variance: Float[Array, " c"]


class Posterior(struct.PyTreeNode, abc.ABC):
    """A model conditioned on `data`. A subclass is a frozen dataclass and a pytree, and speaks in `data.y`'s unit.

    It needs `moments` and `sample_paths`. The other methods have defaults that are worked out from those.
    """

    data: Data

    @abc.abstractmethod
    def moments(self, xs: Float[Array, "c d"], targets: Float[Array, "targets d"]) -> Moments:
        """The moments at `xs`. Under `jit`, those that nobody reads are not computed."""

    @abc.abstractmethod
    def sample_paths(self, key: Array, count: int) -> Callable[[Float[Array, "c d"]], Float[Array, "count c"]]:
        """`count` functions drawn from the top level's posterior, as one callable that is also a pytree."""

    def noise_variance(self) -> Float[Array, " levels"]:
        """The variance of the noise on a new observation at each level. By default, what the data state."""
        return self.data.noise**2 + self.data.learned_noise**2 + 1e-8

    @precise
    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`, at the top level unless another is given."""
        points = as_points("xs", xs, self.data)
        found, weights = self.moments(points, points[:0]), self.data.at_each(as_level(level, self.data)).T
        return jnp.sum(weights * found.mean, axis=0), jnp.sqrt(jnp.sum(weights * found.variance, axis=0))

    def covariance(self, xs: Any, others: Any = None, level: Any = None, other_level: Any = None) -> Array:
        """The covariance of `level` at `xs` with `other_level` at `others`. Few acquisition functions need it."""
        raise NotImplementedError(f"{type(self).__name__} has no method covariance, which this acquisition needs.")

    def fantasize(self, x: Float[Array, " d"], level: Array, y: Array) -> "Posterior":
        """The posterior with one more value, at the same parameters. Few acquisition functions need it."""
        raise NotImplementedError(f"{type(self).__name__} has no method fantasize, which this acquisition needs.")

    @precise
    def forecast(self, xs: Float[Array, "c d"], level: Int[Array, " c"]) -> Forecast:
        """What the default acquisition function reads. By default the cheap values are never doubted."""
        found, own = self.moments(xs, xs[:0]), self.data.at(level).T
        mean, variance = take(found.mean, self.data.top), take(found.variance, self.data.top)
        explained = found.top_covariance**2 / (found.variance + self.noise_variance()[:, None])
        return Forecast(mean, variance, jnp.sum(own * explained, axis=0), mean, variance)

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The mean and deviation, noise included, of each row's value as the other rows predict it.

        The default is exact for a Gaussian posterior with that `noise_variance`.
        """
        data, found, own = self.data, self.moments(self.data.x, self.data.x[:0]), self.data.row_levels.T
        mean, variance = jnp.sum(own * found.mean, 0), jnp.sum(own * found.variance, 0)
        noise = self.noise_variance() @ own
        kept = jnp.maximum(1 - variance / noise, 1e-4)
        left_out = where(data.mask, data.y - (data.y - mean) / kept, mean)
        return left_out, jnp.sqrt(where(data.mask, noise / kept, noise + variance))

    def log_likelihood(self) -> Float[Array, ""]:
        """The log marginal likelihood of the data. By default, each value's density given the others stands in."""
        return jnp.sum(where(self.data.mask, jax.scipy.stats.norm.logpdf(self.data.y, *self.leave_one_out()), 0))

    @precise
    def correlation(self) -> Float[Array, " levels"]:
        """How a value at each level correlates with the top level, over the designs of the data."""
        data = self.data.thinned(_MOST_CORRELATED)
        return self.correlation_over(self.moments(data.x, data.x[:0]), data.mask)

    def correlation_over(self, found: Moments, among: Bool[Array, " c"]) -> Float[Array, " levels"]:
        """The same over the marked ones of some points, given their moments. With none marked, all count."""
        top, weight = self.data.top, (among | ~some(among)).astype(found.mean.dtype)
        centred = found.mean - (found.mean @ (weight := weight / total(weight)))[:, None]
        noise = where(np.arange(self.data.levels, dtype=np.int32) == top, 0, self.noise_variance())
        spread = jnp.sqrt((centred**2 + found.variance) @ weight + noise)
        return clip(
            (centred * take(centred, top) + found.top_covariance) @ weight / (spread * take(spread, top)), -1, 1
        )

    @staticmethod
    def one_path(paths: Any, index: Array, xs: Float[Array, "c d"]) -> Float[Array, "1 c"]:
        """The values of one of the `sample_paths`, which a model may be able to give for less than those of all."""
        return paths(xs)[index, None]


@runtime_checkable
class Model(Protocol):
    """A probabilistic model of one output at several fidelities.

    One with parameters, which may be any pytree of arrays, also has `init(data)` and `fit(params, data)`.
    """

    def condition(self, params: Any, data: Data) -> Posterior:
        """The posterior."""


class Surrogate(NamedTuple):
    """The posterior of all outputs at fixed parameters, as a pytree whose leaves have a first axis of outputs.

    Designs lie in the unit cube, with each choice one-hot. A `fidelity` is one level, a level for each output, or one
    for each output and design, and by default the top. Values are in the model's unit, in which larger is better for
    every objective without a target. Or they are *plain*: not warped, but counted from their level's origin.

    Attributes:
        targets: Each objective's target as a plain value, or infinity. It is `None` if no objective has one.
    """

    warps: Warp
    posteriors: Posterior
    targets: Float[Array, " objectives"] | None = None

    def predict(self, xs: ArrayLike, fidelity: ArrayLike | None = None, *, noisy: bool = False) -> tuple[Array, Array]:
        """The mean and the deviation, each [outputs, designs]. That of a `noisy` one is an observation's."""
        level = self._at(fidelity)

        def moments(xs: Array) -> tuple[Array, Array]:
            return self.each(lambda own, at: own.predict(xs, at), level)

        mean, std = in_blocks(moments, jnp.asarray(xs), axis=1) if level.ndim == 1 else moments(jnp.asarray(xs))
        if not noisy:
            return mean, std
        noise = self.each(lambda own, at: own.data.at(at) @ own.noise_variance(), level)
        return mean, jnp.sqrt(std**2 + noise.reshape(len(std), -1))

    def covariance(self, xs: ArrayLike, others: ArrayLike, fidelity: ArrayLike | None = None) -> Array:
        """That of `fidelity` at `xs` with the top fidelity at `others`: [outputs, designs, others]."""
        return self.each(lambda own, at: own.covariance(xs, others, at, own.data.top), self._at(fidelity))

    def fantasize(self, x: ArrayLike, fidelity: ArrayLike | None, y: ArrayLike) -> "Surrogate":
        """The posterior with one more evaluation, at the same parameters. It has derivatives in `x` and in `y`.

        An output whose fidelity is `SKIP` learns nothing.
        """
        x, y, level = jnp.asarray(x), jnp.asarray(y), self._at(fidelity)
        if x.ndim != 1 or y.shape != level.shape or level.ndim != 1:
            raise ValueError(
                f"fantasize takes one design and a value for each of {len(level)} outputs, not the shapes {x.shape} "
                f"and {y.shape}. Use jax.vmap for several fantasies."
            )
        return self._replace(posteriors=self.each(lambda own, at, value: own.fantasize(x, at, value), level, y))

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(one output's posterior, its entries of the arguments)`, stacked over the outputs."""
        return jax.vmap(function)(self.posteriors, *arguments)

    def origin(self, level: ArrayLike | None = None) -> Float[Array, " outputs"]:
        """What plain values are counted from."""
        return jax.vmap(take)(self.warps.frame.origin, self._at(level))

    def warp(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """Plain top values of the first k outputs, in the model's unit."""
        return jax.vmap(lambda warp, level, own: warp.warp(own, level))(*self._first(len(y), None), y)

    def unwarp(self, z: Float[Array, "k *batch"], level: ArrayLike | None = None, *, floored: bool = False) -> Array:
        """The inverse of `warp`, at any levels."""
        return jax.vmap(lambda warp, at, own: warp.unwarp(own, at, floored=floored))(*self._first(len(z), level), z)

    def mirrored(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """The plain values that lie as far from the targets on their other side, or infinity where there is none."""
        targets = jnp.full(len(y), jnp.inf, y.dtype).at[: len(self.targets)].set(self.targets)  # type: ignore[arg-type]
        return 2 * targets.reshape(-1, *[1] * (y.ndim - 1)) - y

    def folded(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """Plain values, of which those above a target are `mirrored`. So larger is better for every objective."""
        return y if self.targets is None else jnp.minimum(y, self.mirrored(y))

    def merit(self, z: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """`folded`, for values in the model's unit."""
        if self.targets is None:
            return z
        return where((folded := self.folded(y := self.unwarp(z))) < y, self.warp(folded), z)

    def _at(self, level: Any) -> Array:
        if level is None:
            return self.posteriors.data.top
        outputs, levels = len(self.posteriors.data.top), self.posteriors.data.levels
        if np.shape(level)[:1] not in ((), (outputs,)) or not (_checks.is_traced(level) or np.max(level) < levels):
            raise ValueError(f"fidelity must be a level below {levels}, or one for each of {outputs} outputs: {level}.")
        return jnp.asarray(level) if np.ndim(level) else jnp.full(outputs, level)

    def _first(self, count: int, level: ArrayLike | None) -> tuple[Warp, Array]:
        return jax.tree.map(lambda leaf: leaf if len(leaf) == count else leaf[:count], (self.warps, self._at(level)))
