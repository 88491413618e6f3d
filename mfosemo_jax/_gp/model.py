"""The prior: f^(m) = s_m + r_m, a smooth part s_m = ρ_m s_(m−1) + δ_m and fine detail r_m = κ_m r_(m−1).

Each δ_m, and r_0, is an independent Gaussian process, and s_0 is δ_0 plus main effects. Detail has its own scale κ
because it may be real (κ = ρ) or an artefact of a cheap simulator (κ = 0). The paper's kernel k₁ + (min(m, m′) − 1) kₑ
is the case of ρ = 1, zero means, no detail, no main effects, and one kernel for every δ but the first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._gp import effects, kernels
from mfosemo_jax._gp.kernels import Kernel

# The parameters have a row for each level, then these two.
DETAIL, EFFECTS = -2, -1
HIGHER_LEVELS = slice(1, DETAIL)
# A row holds log length scales, then these four.
LOG_AMPLITUDE, RHO, KAPPA, LOG_NOISE = -4, -3, -2, -1


class Model(NamedTuple):
    """The static choices. `levels` is the most fidelities that any output has."""

    kernel: Kernel
    levels: int
    paper: bool

    @property
    def processes(self) -> int:
        """The number of independent Gaussian processes."""
        return self.kernel_processes + (not self.paper)

    @property
    def kernel_processes(self) -> int:
        """How many of them have `kernel`: all but the main effects, which come last."""
        return self.levels + (not self.paper)


class Data(NamedTuple):
    """One output's standardised observations, on a buffer in which `mask` marks the rows in use.

    `noise` is the known standard deviation at each level, and `learned_noise` the typical size of the unknown rest.
    """

    features: Float[Array, "n d"]
    level: Int[Array, " n"]
    value: Float[Array, " n"]
    mask: Bool[Array, " n"]
    top: Int[Array, ""]
    noise: Float[Array, " levels"]
    learned_noise: Float[Array, " levels"]


class Prior(NamedTuple):
    """Hyperparameters in the form the algebra uses: f^(m) = Σ_i mixing[m, i] g_i + an offset of its own."""

    lengthscale: Float[Array, "processes d"]
    mixing: Float[Array, "levels processes"]
    offset_variance: Float[Array, " levels"]
    noise_variance: Float[Array, " levels"]

    @property
    def covariance(self) -> Float[Array, "levels levels"]:
        """The covariance between fidelities at one point."""
        return jnp.sum(self.mixing[:, None] * self.mixing[None], axis=2) + jnp.diag(self.offset_variance)

    def scaled(self, factor: Array) -> "Prior":
        """The prior with every variance multiplied by `factor`, which leaves the posterior mean as it is."""
        variances = (factor * self.offset_variance, factor * self.noise_variance)
        return Prior(self.lengthscale, jnp.sqrt(factor) * self.mixing, *variances)


def noise_floor(dtype: np.dtype) -> float:
    """The least noise variance, as a share of the prior variance, so that it scales with the rounding error."""
    return 2e-6 if dtype == jnp.float32 else 1e-8


def prior(model: Model, parameters: Float[Array, "levels+2 p"], data: Data) -> Prior:
    """Turn the unconstrained parameters into a prior."""
    if model.paper:
        parameters = parameters[np.minimum(np.arange(model.levels), 1)]
    positive = jnp.exp(parameters)
    own = jnp.diag(positive[:, LOG_AMPLITUDE])
    is_detail = np.arange(model.processes) == model.levels
    rows = [own[0] if model.paper else own[0] + own[DETAIL] + own[EFFECTS]]
    for level in range(1, model.levels):
        scale = 1.0 if model.paper else jnp.where(is_detail, parameters[level, KAPPA], parameters[level, RHO])
        rows.append(scale * rows[-1] + own[level])
    mixing = jnp.stack(rows)
    # Each level's mean is integrated out under a unit normal prior; a point estimate from two values is overconfident.
    offset_variance = jnp.full(model.levels, 0.0 if model.paper else 1.0, parameters.dtype)
    # Under a lower floor the paper's rules keep refining each maximum, and can miss a basin of the front altogether.
    share = noise_floor(np.dtype(np.float32) if model.paper else parameters.dtype)
    floor = share * (jnp.sum(mixing**2, axis=1) + offset_variance)
    noise_variance = floor + data.noise**2 + (data.learned_noise * positive[: model.levels, LOG_NOISE]) ** 2
    return Prior(positive[:, :LOG_AMPLITUDE], mixing, offset_variance, noise_variance)


def membership(data: Data) -> Float[Array, "levels n"]:
    """One where a row in use belongs to a level."""
    levels = jnp.arange(data.noise.shape[0])
    return ((data.level[None] == levels[:, None]) & data.mask[None]).astype(data.value.dtype)


def correlations(
    model: Model, prior: Prior, left: Float[Array, "a d"], right: Float[Array, "b d"]
) -> list[Float[Array, "a b"]]:
    """Each process's correlation between two sets of points."""
    each = list(kernels.correlations(model.kernel, prior.lengthscale[: model.kernel_processes], left, right))
    return each if model.paper else [*each, effects.correlation(prior.lengthscale[EFFECTS], left, right)]


def gram(model: Model, prior: Prior, data: Data) -> Float[Array, "n n"]:
    """K + σ²I. Unused rows are rows of the identity, so that they change nothing."""
    member = membership(data)
    loading = prior.mixing.T @ member
    each = correlations(model, prior, data.features, data.features)
    diagonal = jnp.where(data.mask, prior.noise_variance @ member, 1.0)
    offsets = (member.T * prior.offset_variance[None]) @ member
    terms = [loading[i, :, None] * loading[i, None, :] * each[i] for i in range(model.processes)]
    return sum(terms, offsets + jnp.diag(diagonal))
