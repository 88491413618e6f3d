"""What an acquisition rule is told."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._normal import log_cdf


class SampledFronts(NamedTuple):
    """Pareto fronts of functions drawn from the posterior. Their points are the *targets*.

    Attributes:
        values: Each objective's sampled value at each target (z).
        maxima: Each objective's largest value on each sampled front (y*).
        extent: Each objective's range from the reference to the best sampled value.
        margin: How many posterior deviations each target lies inside each constraint.
    """

    values: Float[Array, "objectives targets"]
    maxima: Float[Array, "objectives samples"]
    extent: Float[Array, " objectives"]
    margin: Float[Array, "constraints targets"]


class Belief(NamedTuple):
    """The posterior at a batch of designs. Values are standardised, and larger is better for every objective.

    Outputs are the objectives, then the constraints. Gains at fidelities that an output lacks are ignored, and what a
    rule does not read is never computed.

    Attributes:
        mean: The posterior mean at each fidelity (μ^(m)).
        std: The posterior deviation at each fidelity (σ^(m)).
        top_mean: `mean` at each output's top fidelity.
        top_std: `std` at each output's top fidelity.
        observation_std: The deviation of an observation, noise included.
        correlation: The correlation of an observation with the top fidelity at the same design (ρ).
        target_covariance: The covariance of an observation with the top fidelity at each target.
        margin: How many posterior deviations each design lies inside each constraint.
    """

    mean: Float[Array, "outputs fidelities designs"]
    std: Float[Array, "outputs fidelities designs"]
    top_mean: Float[Array, "outputs designs"]
    top_std: Float[Array, "outputs designs"]
    observation_std: Float[Array, "outputs fidelities designs"]
    correlation: Float[Array, "outputs fidelities designs"]
    target_covariance: Float[Array, "outputs fidelities designs targets"]
    margin: Float[Array, "constraints designs"]
    fronts: SampledFronts

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self.fronts.extent)

    @property
    def log_feasibility(self) -> Float[Array, " designs"]:
        """The log probability that each design meets every constraint."""
        return jnp.sum(log_cdf(self.margin) if len(self.margin) else self.margin, axis=0)


Rule = Callable[..., Float[Array, "*outputs_and_fidelities designs"]]


def boundary_weight(margin: Array) -> Array:
    """4p(1 − p), for the probability p of meeting a constraint: 1 on its boundary and 0 far from it."""
    return 4 * jnp.exp(log_cdf(margin) + log_cdf(-margin)) if margin.size else margin
