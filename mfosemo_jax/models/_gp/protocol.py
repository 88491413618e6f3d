"""What a Gaussian process asks of its covariance over designs and fidelities."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax.models._data import Data, check_shape
from mfosemo_jax.models._gp.hyperprior import Hyperprior
from mfosemo_jax.models._gp.linalg import noise_floor
from mfosemo_jax.models._gp.prior import Prior
from mfosemo_jax.models._kernels import Kernel, Matern
from mfosemo_jax.models._scaling import Scaling, level_scaling


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Each level as a weighted sum of independent processes of unit variance: f^(m) = Σ_i weights[m, i] g_i + a mean.

    Attributes:
        weights: A column for each process, and then one for the main effects if there are any. Each further column is
            for a plane with random slopes.
        log_lengthscale: A row for each process, for inputs in the unit cube.
        noise_variance: Of the noise that is learned. By default `Data.learned_noise` squared.
        means: Each level's weights on some standard normal constants. By default each level has one of its own.
        effect_lengthscale: Adds main effects: a sum of smooth functions of one input each, with these length scales.
        rate: Between two rungs of a range, the function passes from one to the other as an error that decays at this
            rate. By default it does so evenly.
    """

    weights: Float[Array, "levels columns"]
    log_lengthscale: Float[Array, "processes d"]
    noise_variance: Float[Array, " levels"] | None = None
    means: Float[Array, "levels constants"] | None = None
    effect_lengthscale: Float[Array, " d"] | None = None
    rate: Float[Array, ""] | None = None


class Covariance(abc.ABC):
    """How the fidelities of an output are related, for standardised values. A subclass says so by two methods.

    Fitting, prediction and sample paths then come from `GP` or `SparseGP`.

    Attributes:
        kernel: The correlation of every process.
    """

    kernel: Kernel = Matern()

    @abc.abstractmethod
    def hyperprior(self, data: Data) -> Hyperprior:
        """The parameters, and what is believed about them. Read only the data's sizes, such as `data.levels`."""

    @abc.abstractmethod
    def mixture(self, params: Any, data: Data) -> Mixture:
        """The covariance for parameters that are like `hyperprior(data).mode`."""

    def log_prior(self, params: Any) -> ArrayLike:
        """The logarithm of a further factor on the prior, for beliefs that are not normal."""
        return 0.0

    def restarts(self, modes: Any, data: Data) -> list[Any]:
        """Where a thorough fit starts, besides the last parameters."""
        return [modes]

    def _step_sizes(self, ones: Any, start: Any) -> Any:
        return ones

    def _scaling(self, data: Data) -> Scaling:
        return level_scaling(data)

    def _fitted_counts(self, inputs: int) -> tuple[float, float]:
        """The parameters per level that the search, and the reported intervals, allow for."""
        return 0, 0

    def _least_noise(self, dtype: DTypeLike) -> float:
        return noise_floor(dtype)

    def _prior(self, params: Any, data: Data) -> Prior:
        found, dtype, levels, inputs = self.mixture(params, data), data.y.dtype, data.levels, data.x.shape[1]
        if not isinstance(found, Mixture):
            raise TypeError(f"A covariance's mixture must return a models.Mixture, not {found!r:.80}.")
        weights, logs = jnp.asarray(found.weights, dtype), jnp.asarray(found.log_lengthscale, dtype)
        check_shape("log_lengthscale", logs, (None, inputs), f"(processes, {inputs})")
        columns = max([*weights.shape[-1:], len(logs) + (found.effect_lengthscale is not None)])
        check_shape("weights", weights, (levels, columns), f"(levels, columns) = ({levels}, {columns})")
        means = jnp.eye(levels, dtype=dtype) if found.means is None else jnp.asarray(found.means, dtype)
        noise = data.learned_noise**2 if found.noise_variance is None else jnp.asarray(found.noise_variance, dtype)
        least = self._least_noise(dtype)
        return Prior.of(
            self.kernel, jnp.exp(-2 * logs), found.effect_lengthscale, weights, means, noise, least, found.rate
        )
