"""A covariance for data whose last inputs are what hints say of each design."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import hyperprior as priors
from mfosemo_jax.models._gp.hyperprior import Hyperprior
from mfosemo_jax.models._gp.protocol import Covariance, Mixture
from mfosemo_jax.models._scaling import Scaling

_IGNORED = 10.0  # the logarithm of a length scale over which nothing changes


class GuidedParameters(NamedTuple):
    """The `own` covariance's, the size of the hints' process against the rest of each level, and its length scales."""

    own: Any
    log_share: Float[Array, " levels"]
    log_lengthscale: Float[Array, " hints"]


@dataclasses.dataclass(frozen=True)
class Guided(Covariance):
    """The `own` covariance of the design, plus one process of the last `count` inputs, which all levels share.

    So a level is some function of what the hints say, plus an error, as it is of the level below. The
    hints have no main effects or planes, so where their process is small the model is the one without them.
    """

    own: Covariance
    count: int

    @property
    def kernel(self) -> Any:  # type: ignore[override]
        return self.own.kernel

    def _plain(self, data: Data) -> Data:
        return data.replace(x=data.x[:, : -self.count])

    def hyperprior(self, data: Data) -> Hyperprior:
        tables = priors.table([priors.AMPLITUDE] * data.levels), priors.table([priors.lengthscale(9)] * self.count)
        return Hyperprior(*map(GuidedParameters, self.own.hyperprior(self._plain(data)), *(each.T for each in tables)))

    def mixture(self, params: GuidedParameters, data: Data) -> Mixture:
        own = self.own.mixture(params.own, self._plain(data))
        weights, logs = jnp.asarray(own.weights), jnp.asarray(own.log_lengthscale)
        shared = jnp.exp(params.log_share) * jnp.linalg.norm(weights, axis=1)
        of_hints = jnp.pad(params.log_lengthscale, (logs.shape[1], 0), constant_values=_IGNORED)
        return dataclasses.replace(
            own,
            weights=jnp.column_stack([shared, weights]),
            log_lengthscale=jnp.vstack([of_hints, jnp.pad(logs, [(0, 0), (0, self.count)], constant_values=_IGNORED)]),
        )

    def log_prior(self, params: GuidedParameters) -> ArrayLike:
        return self.own.log_prior(params.own)

    def restarts(self, modes: GuidedParameters, data: Data) -> list[GuidedParameters]:
        return [modes._replace(own=start) for start in self.own.restarts(modes.own, self._plain(data))]

    def _step_sizes(self, ones: GuidedParameters, start: GuidedParameters) -> GuidedParameters:
        return ones._replace(own=self.own._step_sizes(ones.own, start.own))

    def _scaling(self, data: Data) -> Scaling:
        return self.own._scaling(data)

    def _fitted_counts(self, inputs: int) -> tuple[float, float]:
        return self.own._fitted_counts(inputs)

    def _least_noise(self, dtype: DTypeLike) -> float:
        return self.own._least_noise(dtype)
