"""What the optimiser asks of a model and of a warp. Each sees one output at a time."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._arrays import clip, where
from mfosemo_jax.models._data import Data, as_level, as_points, by_level

_LEAST_NOISE, _LEAST_KEPT, _PROBES = 1e-8, 1e-4, 128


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


def correlation_over(moments: Moments, among: Any, top: Array) -> Float[Array, " levels"]:
    """How each level correlates with the top one under a posterior, over the marked designs, or if none over all."""
    weight = (among | ~among.any()).astype(moments.mean.dtype)
    weight = weight / weight.sum()
    centred = moments.mean - (moments.mean @ weight)[:, None]
    spread = jnp.sqrt((centred**2 + moments.variance) @ weight)
    across = (centred * by_level(centred.T, top)[None] + moments.top_covariance) @ weight
    return clip(across / (spread * by_level(spread, top)), -1, 1)


class Posterior(struct.PyTreeNode, abc.ABC):
    """A model conditioned on `data`. A subclass is a frozen dataclass and a pytree, and speaks in `data.y`'s unit.

    It needs `moments` and `sample_paths`. The other methods have defaults that are worked out from the moments.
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
        return self.data.noise**2 + self.data.learned_noise**2 + _LEAST_NOISE

    def log_likelihood(self) -> Float[Array, ""]:
        """The log marginal likelihood of the data. By default, each value's density given the others stands in."""
        mean, std = self.leave_one_out()
        return jnp.sum(where(self.data.mask, jax.scipy.stats.norm.logpdf(self.data.y, mean, std), 0))

    def correlation(self) -> Float[Array, " levels"]:
        """How each level correlates with the top one over the whole space. By default, under the posterior."""
        xs = np.random.default_rng(0).random((_PROBES, self.data.x.shape[1])).astype(self.data.x.dtype)
        return correlation_over(self.moments(jnp.asarray(xs), self.data.x[:0]), np.ones(_PROBES, bool), self.data.top)

    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The mean and deviation, noise included, of each row's value as the other rows predict it.

        The default is exact for a Gaussian posterior with that `noise_variance`.
        """
        data, found = self.data, self.moments(self.data.x, self.data.x[:0])
        own, noise = (data.level, np.arange(len(data.y))), self.noise_variance()[data.level]
        kept = jnp.maximum(1 - found.variance[own] / noise, _LEAST_KEPT)
        return data.y - (data.y - found.mean[own]) / kept, jnp.sqrt(noise / kept)

    def predict(self, xs: ArrayLike, level: ArrayLike | None = None) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The mean and standard deviation at `xs`, at the top level unless another is given."""
        points = as_points("xs", xs, self.data)
        found, row = self.moments(points, points[:0]), as_level(level, self.data)
        return found.mean[row], jnp.sqrt(found.variance[row])

    def predict_between(
        self, xs: ArrayLike, position: ArrayLike, level: ArrayLike | None = None
    ) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """`predict` at any position of a range, counted from the origin of `level`. By default, that at `level`."""
        return self.predict(xs, level)

    def _mean_without_cheap_values(self, condition: Callable[[Data], "Posterior"]) -> Callable[[Array], Array]:
        """The top level's mean by its own values alone. `condition` is the model's, with its present parameters."""
        mask = self.data.mask & (self.data.level == self.data.top)
        alone = condition(self.data.replace(mask=mask, y=where(mask, self.data.y, 0), pending=None))
        return jax.tree_util.Partial(lambda alone, xs: alone.predict(xs)[0], alone)

    def _log_likelihood_of(self, y: Array, condition: Callable[[Data], "Posterior"]) -> Float[Array, ""]:
        """`log_likelihood`, had the same rows these values."""
        return condition(self.data.replace(y=y, pending=None)).log_likelihood()

    @staticmethod
    def _one_path(paths: Any, index: Array, xs: Array) -> Float[Array, "1 c"]:
        """The values of one of the `sample_paths`."""
        return paths(xs)[index, None]

    def for_search(self) -> "Posterior":
        """The posterior that guides the search. A model may widen it for the error in its fitted parameters."""
        return self

    def variance_inflation(self) -> Float[Array, " levels"]:
        """The factor on each level's variance in the intervals that users are shown, for that same error."""
        return jnp.ones_like(self.data.noise)


class Model(Protocol):
    """A probabilistic model of one output at several fidelities. Its parameters are any pytree of arrays.

    A model that has none needs only `condition`.
    """

    def init(self, data: Data) -> Any:
        """Parameters to start from. Their shapes may depend on the data's inputs and levels, but not on its rows."""

    def fit(self, params: Any, data: Data) -> Any:
        """Better parameters. If this also takes `effort`, it is told what share of a full search to make."""

    def condition(self, params: Any, data: Data) -> Posterior:
        """The posterior."""


class Transform(Protocol):
    """An increasing map of one output's values and its inverse, as a pytree. `level` broadcasts against the values."""

    def warp(self, y: Array, level: ArrayLike) -> Array:
        """Values counted from `Data.origin`, in the model's unit: a mean near 0 and a spread near 1."""

    def unwarp(self, z: Array, level: ArrayLike) -> Array:
        """The inverse of `warp`."""


class Warp(Protocol):
    """Chooses a `Transform` for each output. Its parameters must not depend on the unit or origin of the values."""

    def init(self, data: Data, setting: str = "auto", bounds: tuple[float, float] = (-jnp.inf, jnp.inf)) -> Any:
        """Parameters to start from, given the output's `warp=` and the range of values that the user asks for."""

    def fit(self, params: Any, data: Data, log_likelihood: Callable[[Data], Array]) -> Any:
        """Better parameters. `log_likelihood` is that of the current model, for warped data."""

    def condition(self, params: Any, data: Data) -> Transform:
        """The map for these data."""
