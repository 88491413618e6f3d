"""How the fidelities of an output are related: the default's way and the paper's."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from mfosemo_jax._arrays import take, where
from mfosemo_jax._part import part
from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import hyperprior as priors
from mfosemo_jax.models._gp import ranges
from mfosemo_jax.models._gp.hyperprior import Hyperprior, table
from mfosemo_jax.models._gp.linalg import noise_floor, ridge
from mfosemo_jax.models._gp.prior import level_beyond, plane
from mfosemo_jax.models._gp.protocol import Covariance, Mixture
from mfosemo_jax.models._kernels import Kernel, Matern, SquaredExponential
from mfosemo_jax.models._scaling import Scaling, pooled_scaling

# Where the values cannot fix it, the second start of a fit has this ρ.
_FIRST_RHO, _RIDGE = 0.7, 0.02
# The third start has this much fine detail, none of which passes to the next level, and the last this much noise.
_FIRST_DETAIL, _FIRST_NOISE = 0.4, 0.3


def _check_kernel(kernel: Kernel) -> None:
    if not all(callable(getattr(kernel, name, None)) for name in ("correlation", "frequencies")):
        raise TypeError(f"kernel must have the methods correlation and frequencies, as Matern() does, not {kernel!r}.")


class AutoregressiveParameters(NamedTuple):
    """Row 0 of a table by level is the lowest fidelity's process; row m is the error δ_m. Units are standardised.

    Attributes:
        rho: How much of the level below passes to each higher one (ρ).
        kappa: The same for fine detail (κ).
        log_noise: The learned noise, as a multiple of `Data.learned_noise`.
    """

    log_lengthscale: Float[Array, "levels d"]
    log_amplitude: Float[Array, " levels"]
    rho: Float[Array, " levels-1"]
    kappa: Float[Array, " levels-1"]
    log_noise: Float[Array, " levels"]
    log_detail_lengthscale: Float[Array, " d"]
    log_detail_amplitude: Float[Array, ""]
    log_effect_lengthscale: Float[Array, " d"]
    log_effect_amplitude: Float[Array, ""]
    log_trend_amplitude: Float[Array, " levels-1"]


# With a range, the levels are its two ends and the bridge between them. There are also the rate at which the error
# decays, and the size of the ends' means.
RangeParameters = collections.namedtuple(  # type: ignore[misc]
    "RangeParameters", [*AutoregressiveParameters._fields, "log_rate", "log_offset"]
)


@part()
class Autoregressive(Covariance):
    """f^(m) = s_m + r_m + c_m: a smooth part s_m = ρ_m s_(m−1) + δ_m + t_m, detail r_m = κ_m r_(m−1), and a mean.

    Each δ_m, and r_0, is an independent process with `kernel`, and s_0 is δ_0 plus a function of each input alone.
    The trend t_m is a plane, which a few costly values can fix.
    Detail has its own scale κ because it may be real (κ = ρ) or an artefact of a cheap simulator (κ = 0).
    A range of fidelities has two such levels, its ends, and an error between them that decays to 0 at the top.

    Attributes:
        peak_height: Many cheap sources are the truth plus an error, and then a free ρ wastes one of the few costly
            values. So the prior on ρ has a narrow peak at 1, this many times as high as the rest.
        peak_width: The standard deviation of that peak.
        search_parameters: How many fitted parameters the search widens the variance for. That suits a run that
            seldom buys the top fidelity, and wastes the full evaluations of one for measured designs.
    """

    kernel: Kernel = dataclasses.field(default_factory=Matern)
    peak_height: float = 15.0
    peak_width: float = 0.05
    search_parameters: float = 0.0

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def hyperprior(self, data: Data) -> Hyperprior:
        levels, higher, inputs, ranged = data.sources, data.sources - 1, data.x.shape[1], data.rungs is not None
        fields: dict[str, Any] = {
            "log_lengthscale": [[priors.wary_lengthscale(inputs)] * inputs]
            + [[priors.error_lengthscale(inputs)] * inputs] * higher,
            "log_amplitude": [priors.AMPLITUDE] + [priors.ERROR_AMPLITUDE] * higher,
            "rho": [priors.RHO] * higher,
            "kappa": [priors.KAPPA] * higher,
            "log_noise": [priors.NOISE] * levels,
            "log_detail_lengthscale": [priors.DETAIL_LENGTHSCALE] * inputs,
            "log_detail_amplitude": priors.DETAIL_AMPLITUDE,
            "log_effect_lengthscale": [priors.EFFECT_LENGTHSCALE] * inputs,
            "log_effect_amplitude": priors.EFFECT_AMPLITUDE,
            "log_trend_amplitude": [priors.TREND_AMPLITUDE] * higher,
        }
        fields |= {"log_rate": priors.RATE, "log_offset": priors.OFFSET} if ranged else {}
        record: Any = RangeParameters if ranged else AutoregressiveParameters
        return priors.transposed(record(**{name: table(each) for name, each in fields.items()}))

    def log_prior(self, params: AutoregressiveParameters) -> Array:
        return jnp.sum(jnp.log1p(self.peak_height * jnp.exp(-0.5 * ((params.rho - 1) / self.peak_width) ** 2)))

    def restarts(self, modes: AutoregressiveParameters, data: Data) -> list[AutoregressiveParameters]:
        """A search that starts on the peak at ρ = 1 seldom leaves it.

        So these start from a regression of each level on a plane and on the nearest values of the level below. The
        second takes the lowest level to be rough and the others smooth, and the last takes all to be noisy. From the
        other starts, noise tends to shorten the length scales of the smooth part, which passes it on to the top.
        """
        noise = jnp.full_like(modes.log_noise, jnp.log(_FIRST_NOISE / jnp.maximum(data.learned_noise, 1e-3)))
        data = ranges.by_source(data)
        if data.levels == 1:
            return [modes, modes._replace(log_noise=noise)]
        member, inputs = data.membership, plane(level_beyond(data.x))

        def regress(own: Array, lower: Array) -> tuple[Array, Array]:
            below = take(data.y, _rows.nearest(data.x, data.x, lower > 0))
            rows = own[:, None] * jnp.concatenate([below[:, None], jnp.ones_like(inputs[:, :1]), inputs], axis=1)
            weights = ridge(rows, data.y - _FIRST_RHO * below, _RIDGE)
            return _FIRST_RHO + weights[0], jnp.log(0.1 + jnp.sqrt(jnp.mean(weights[2:] ** 2)))

        rho, trend = jax.vmap(regress)(member[1:], member[:-1])
        detail: Any = np.full_like(modes.log_detail_amplitude, np.log(_FIRST_DETAIL))
        smooth = modes._replace(rho=rho, log_trend_amplitude=trend)
        return [
            smooth,
            smooth._replace(kappa=0 * modes.kappa, log_detail_amplitude=detail),
            smooth._replace(log_noise=noise),
        ]

    def _step_sizes(self, ones: AutoregressiveParameters, start: AutoregressiveParameters) -> AutoregressiveParameters:
        """The smaller a level's error term, the more sharply the data fix its ρ."""
        return ones._replace(rho=jnp.minimum(1, 2 * jnp.exp(start.log_amplitude[1:])))

    def _fitted_counts(self, inputs: int) -> tuple[float, float]:
        return self.search_parameters, inputs + 4

    def mixture(self, params: AutoregressiveParameters, data: Data) -> Mixture:
        levels = data.sources
        logs = [
            jnp.concatenate(
                [
                    params.log_amplitude,
                    params.log_detail_amplitude[None],
                    params.log_effect_amplitude[None],
                    params.log_trend_amplitude,
                ]
            ),
            params.log_effect_lengthscale,
            2 * params.log_noise,
        ]
        size, effects, noise = jnp.split(jnp.exp(jnp.concatenate(logs)), np.cumsum(list(map(len, logs[:-1]))))
        # The columns are each level's process, the detail, the main effects, and each higher level's trend.
        enters_at = np.array([*range(levels), 0, 0, *range(1, levels)])
        own = size[None] * (enters_at[None] == np.arange(levels)[:, None]).astype(size.dtype)
        passed = where((np.arange(len(size)) == levels)[None], params.kappa[:, None], params.rho[:, None])
        rows = [own[:1]]
        for level in range(1, levels):
            rows.append(passed[level - 1 : level] * rows[-1] + own[level : level + 1])
        varying, noise = jnp.concatenate(rows), data.learned_noise**2 * noise
        # Each level's mean is integrated out under a unit normal prior: two values cannot fix it.
        means, rate = jnp.eye(levels, dtype=size.dtype), None
        if data.rungs is not None:
            varying, means, noise, rate = ranges.on_rungs(varying, noise, params, data)
        lengths = jnp.concatenate([params.log_lengthscale, params.log_detail_lengthscale[None]])
        return Mixture(varying, lengths, noise, means, effects, rate)


class AdditiveParameters(NamedTuple):
    """Row 0 belongs to k₁ and the lowest fidelity, and row 1 to kₑ and all the others. Units are standardised."""

    log_lengthscale: Float[Array, "2 d"]
    log_amplitude: Float[Array, " 2"]
    log_noise: Float[Array, " 2"]


@part()
class Additive(Covariance):
    """The paper's covariance k₁ + (min(m, m′) − 1) kₑ, with m from 1: each fidelity is the one below plus an error."""

    kernel: Kernel = dataclasses.field(default_factory=SquaredExponential)

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def hyperprior(self, data: Data) -> Hyperprior:
        inputs = data.x.shape[1]
        lengthscale = [[priors.lengthscale(inputs)] * inputs, [priors.error_lengthscale(inputs)] * inputs]
        fields = (lengthscale, [priors.AMPLITUDE, priors.ERROR_AMPLITUDE], [priors.NOISE] * 2)
        return priors.transposed(AdditiveParameters._make(map(table, fields)))

    def mixture(self, params: AdditiveParameters, data: Data) -> Mixture:
        lengths, amplitude, noise = (field[np.minimum(np.arange(data.levels), 1)] for field in params)
        weights = jnp.tril(jnp.broadcast_to(jnp.exp(amplitude)[None], (data.levels, data.levels)))
        return Mixture(weights, lengths, (data.learned_noise * jnp.exp(noise)) ** 2, means=weights[:, :0])

    def _scaling(self, data: Data) -> Scaling:
        return pooled_scaling(data)

    def _least_noise(self, dtype: DTypeLike) -> float:
        """Under a lower floor the paper's rules keep refining each maximum, and can miss a basin of the front."""
        return noise_floor(np.float32)
