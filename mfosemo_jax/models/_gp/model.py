"""The Gaussian process as a `Model`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _checks, _limits
from mfosemo_jax._part import part
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import fit, posterior
from mfosemo_jax.models._gp.covariances import Autoregressive
from mfosemo_jax.models._gp.posterior import GPPosterior
from mfosemo_jax.models._gp.protocol import Covariance
from mfosemo_jax.models._scaling import Scaling, warped

_BFGS_STEPS, _OPTAX_STEPS = 50, 200


@part()
class GP:
    """An exact Gaussian process over the designs and fidelities of one output.

    Attributes:
        covariance: How the fidelities are related, and with what kernel: `Autoregressive()`, `Additive()` or your own.
        optimizer: Any optax transformation. By default, a BFGS direction is followed from several starts.
        steps: The length of a full fit: by default 50, or 200 with your own optimizer.
        features: The Fourier features of each process in a sample path.
    """

    covariance: Covariance = dataclasses.field(default_factory=Autoregressive)
    optimizer: optax.GradientTransformation | None = None
    steps: int | None = None
    features: int = 128

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise TypeError(
                f"covariance must be a models.Covariance, such as Autoregressive(kernel), not {self.covariance!r:.80}."
            )
        if self.optimizer is not None and not all(hasattr(self.optimizer, name) for name in ("init", "update")):
            raise TypeError(f"optimizer must be an optax transformation, such as optax.adam(0.05): {self.optimizer!r}.")
        _checks.integer("features", self.features, 1)
        if self.steps is not None:
            _checks.integer("steps", self.steps, 1)

    @property
    def _exact_rows(self) -> int:
        """The most rows that are treated exactly."""
        return _limits.CAPACITY

    def init(self, data: Data) -> Any:
        """The most probable parameters before any data, as the covariance describes them."""
        modes = self.covariance.hyperprior(_checked(data)).mode
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, data.y.dtype), modes)

    @precise
    def fit(self, params: Any, data: Data, effort: ArrayLike = 1.0) -> Any:
        """Lower `loss`, starting from `params`. `effort` is the share of `steps`; below a half, there is one start."""
        steps = self.steps or (_BFGS_STEPS if self.optimizer is None else _OPTAX_STEPS)
        taken = jnp.floor(jnp.asarray(effort, float) * steps + 0.5).astype(jnp.int32)
        return fit.fit(
            self.covariance, params, self._standardized(params, data)[0], self.optimizer, taken, 2 * taken >= steps
        )

    @precise
    def loss(self, params: Any, data: Data) -> Float[Array, ""]:
        """What `fit` minimises: the negative log of the marginal likelihood times the priors, up to a constant."""
        target = fit.objective(self.covariance, params, self._standardized(params, data)[0])
        return target.loss(fit.ravel_pytree(params)[0])

    def log_likelihood(self, params: Any, data: Data) -> Float[Array, ""]:
        """The log marginal likelihood of the values, in their own unit."""
        return self.condition(params, data).log_likelihood()

    @precise
    def condition(self, params: Any, data: Data) -> GPPosterior:
        """The posterior at every level."""
        rows, scaling = self._standardized(params, data)
        prior, counts = self.covariance._prior(params, rows), self.covariance._fitted_counts(data.x.shape[1])
        return posterior.condition(prior, data, rows, scaling, self.features, counts)

    def _standardized(self, params: Any, data: Data) -> tuple[Data, Scaling | None]:
        expected = self.covariance.hyperprior(_checked(data)).mode
        if _layout(params) != _layout(expected):
            raise ValueError("params must come from this model's init or fit, for data with these inputs and levels.")
        if data.standardized:
            return data, None
        scaling = self.covariance._scaling(data)
        return warped(data, scaling), scaling


def _layout(params: Any) -> Any:
    return jax.tree.structure(params), list(map(jnp.shape, jax.tree.leaves(params)))


def _checked(data: Data) -> Data:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a models.Data, not a {type(data).__name__}.")
    return data
