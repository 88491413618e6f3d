"""How the fidelities of an output are related: the default's way and the paper's."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import hyperprior as priors
from mfosemo_jax.models._gp import ranges
from mfosemo_jax.models._gp.hyperprior import Hyperprior, table
from mfosemo_jax.models._gp.linalg import noise_floor, whiten
from mfosemo_jax.models._gp.prior import Prior, plane
from mfosemo_jax.models._kernels import Kernel, Matern, SquaredExponential
from mfosemo_jax.models._scaling import Scaling, level_scaling, pooled_scaling

# Where the values cannot fix it, the second start of a fit has this ρ.
_FIRST_RHO, _RIDGE = 0.7, 0.02
# The third start has this much fine detail, none of which passes to the next level.
_FIRST_DETAIL = 0.4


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


@dataclasses.dataclass(frozen=True)
class Autoregressive:
    """f^(m) = s_m + r_m + c_m: a smooth part s_m = ρ_m s_(m−1) + δ_m + t_m, detail r_m = κ_m r_(m−1), and a mean.

    Each δ_m, and r_0, is an independent process with `kernel`, and s_0 is δ_0 plus a function of each input alone.
    The trend t_m is a plane, which a few costly values can fix.
    Detail has its own scale κ because it may be real (κ = ρ) or an artefact of a cheap simulator (κ = 0).
    A range of fidelities has two such levels, its ends, and an error between them that decays to 0 at the top.

    Attributes:
        peak_height: Many cheap sources are the truth plus an error, and then a free ρ wastes one of the few costly
            values. So the prior on ρ has a narrow peak at 1, this many times as high as the rest.
        peak_width: The standard deviation of that peak.
        search_parameters: How many fitted parameters the search widens the variance for. 0 turns the widening off.
    """

    kernel: Kernel = dataclasses.field(default_factory=Matern)
    peak_height: float = 15.0
    peak_width: float = 0.05
    search_parameters: float = 4.0

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def _priors(self, data: Data) -> Hyperprior:
        return self._hyperprior(data.sources, data.x.shape[1], data.rungs is not None)

    def _hyperprior(self, levels: int, inputs: int, ranged: bool = False) -> Hyperprior:
        higher = levels - 1
        fields: dict[str, Any] = {
            "log_lengthscale": [[priors.lengthscale(inputs)] * inputs]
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

    def _log_peaks(self, params: AutoregressiveParameters) -> Array:
        return jnp.sum(jnp.log1p(self.peak_height * jnp.exp(-0.5 * ((params.rho - 1) / self.peak_width) ** 2)))

    def _restarts(self, modes: AutoregressiveParameters, data: Data) -> list[AutoregressiveParameters]:
        """A search that starts on the peak at ρ = 1 seldom leaves it.

        So these start from a regression of each level on a plane and on the nearest values of the level below. The
        last also takes the lowest level to be rough and the others smooth. From the other starts, a noisy source tends
        to shorten the length scales of the smooth part, which passes the noise on to the top.
        """
        data = ranges.by_source(data)
        if data.levels == 1:
            return [modes]
        lower = (data.level[None] == data.level[:, None] - 1) & data.mask[None]
        squares = jnp.sum((data.x[:, None] - data.x[None]) ** 2, axis=2)
        below = data.y[jnp.argmin(jnp.where(lower, squares, jnp.inf), axis=1)]
        columns = jnp.column_stack([below, jnp.ones_like(below), plane(data.x)])

        def regress(member: Array) -> tuple[Array, Array]:
            rows = member[:, None] * columns
            whitener = whiten(rows.T @ rows + _RIDGE * jnp.eye(rows.shape[1], dtype=rows.dtype))
            weights = whitener.T @ (whitener @ ((data.y - _FIRST_RHO * below) @ rows))
            return _FIRST_RHO + weights[0], jnp.log(0.1 + jnp.sqrt(jnp.mean(weights[2:] ** 2)))

        rho, trend = jax.vmap(regress)(data.membership[1:])
        detail = jnp.full_like(modes.log_detail_amplitude, np.log(_FIRST_DETAIL))
        smooth = modes._replace(rho=rho, log_trend_amplitude=trend)
        return [smooth, smooth._replace(kappa=0 * modes.kappa, log_detail_amplitude=detail)]

    def _step_sizes(self, ones: AutoregressiveParameters, start: AutoregressiveParameters) -> AutoregressiveParameters:
        """The smaller a level's error term, the more sharply the data fix its ρ."""
        return ones._replace(rho=jnp.minimum(1, 2 * jnp.exp(start.log_amplitude[1:])))

    def _scaling(self, data: Data) -> Scaling:
        return level_scaling(data)

    def _fitted_counts(self, inputs: int) -> tuple[float, float]:
        """The parameters per level that the search, and the reported intervals, allow for."""
        return self.search_parameters, inputs + 4

    def _prior(self, params: AutoregressiveParameters, data: Data) -> Prior:
        levels = data.sources
        logs = [params.log_amplitude, params.log_detail_amplitude[None], params.log_effect_amplitude[None]]
        own = jnp.diag(jnp.exp(jnp.concatenate([*logs, params.log_trend_amplitude])))
        is_detail = np.arange(len(own)) == levels
        rows = [own[0] + own[levels] + own[levels + 1]]
        for level in range(1, levels):
            passed = jnp.where(is_detail, params.kappa[level - 1], params.rho[level - 1])
            rows.append(passed * rows[-1] + own[level] + own[levels + 1 + level])
        mixing = jnp.stack(rows)
        # Each level's mean is integrated out under a unit normal prior: two values cannot fix it.
        offset_variance = jnp.ones(levels, mixing.dtype)
        floor = noise_floor(mixing.dtype) * (jnp.sum(mixing**2, axis=1) + offset_variance)
        noise = (data.learned_noise * jnp.exp(params.log_noise)) ** 2
        prior = Prior(
            kernel=self.kernel,
            lengthscale=jnp.exp(jnp.concatenate([params.log_lengthscale, params.log_detail_lengthscale[None]])),
            effect_lengthscale=jnp.exp(params.log_effect_lengthscale),
            mixing=mixing,
            offset_variance=offset_variance,
            noise_variance=floor + noise,
        )
        return prior if data.rungs is None else ranges.on_rungs(prior, noise, params, data)


class AdditiveParameters(NamedTuple):
    """Row 0 belongs to k₁ and the lowest fidelity, and row 1 to kₑ and all the others. Units are standardised."""

    log_lengthscale: Float[Array, "2 d"]
    log_amplitude: Float[Array, " 2"]
    log_noise: Float[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class Additive:
    """The paper's covariance k₁ + (min(m, m′) − 1) kₑ, with m from 1: each fidelity is the one below plus an error."""

    kernel: Kernel = dataclasses.field(default_factory=SquaredExponential)

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def _priors(self, data: Data) -> Hyperprior:
        return self._hyperprior(data.levels, data.x.shape[1])

    def _hyperprior(self, levels: int, inputs: int) -> Hyperprior:
        lengthscale = [[priors.lengthscale(inputs)] * inputs, [priors.error_lengthscale(inputs)] * inputs]
        fields = (lengthscale, [priors.AMPLITUDE, priors.ERROR_AMPLITUDE], [priors.NOISE] * 2)
        return priors.transposed(AdditiveParameters._make(map(table, fields)))

    def _log_peaks(self, params: AdditiveParameters) -> float:
        return 0.0

    def _restarts(self, modes: AdditiveParameters, data: Data) -> list[AdditiveParameters]:
        return [modes]

    def _step_sizes(self, ones: AdditiveParameters, start: AdditiveParameters) -> AdditiveParameters:
        return ones

    def _scaling(self, data: Data) -> Scaling:
        return pooled_scaling(data)

    def _fitted_counts(self, inputs: int) -> tuple[float, float]:
        return 0, 0

    def _prior(self, params: AdditiveParameters, data: Data) -> Prior:
        lengthscale, amplitude, noise = (jnp.exp(field[np.minimum(np.arange(data.levels), 1)]) for field in params)
        mixing = jnp.tril(jnp.broadcast_to(amplitude[None], (data.levels, data.levels)))
        # Under a lower floor the paper's rules keep refining each maximum, and can miss a basin of the front.
        floor = noise_floor(np.float32) * jnp.sum(mixing**2, axis=1)
        noise_variance = floor + (data.learned_noise * noise) ** 2
        return Prior(self.kernel, lengthscale, None, mixing, jnp.zeros_like(floor), noise_variance)


Covariance = Autoregressive | Additive
