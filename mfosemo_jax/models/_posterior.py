"""What the optimiser asks of a model. It sees one output at a time."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import clip, some, take, total, where
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_level, as_points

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
        mean, variance, noise = (
            jnp.sum(own * found.mean, 0),
            jnp.sum(own * found.variance, 0),
            self.noise_variance() @ own,
        )
        kept = jnp.maximum(1 - variance / noise, 1e-4)
        return (
            where(data.mask, data.y - (data.y - mean) / kept, mean),
            jnp.sqrt(where(data.mask, noise / kept, noise + variance)),
        )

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
