"""What an acquisition function is given. Nothing is traced until it is read."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mfosemo_jax._arrays import clip, take, where
from mfosemo_jax.acquisition._gains import log_cdf
from mfosemo_jax.models import Data, Moments
from mfosemo_jax.models._posterior import Forecast, Surrogate
from mfosemo_jax.pareto._dominance import non_dominated


class SampledFronts(NamedTuple):
    """Pareto fronts of functions drawn from the posterior. Their points are the *targets*.

    Attributes:
        values: Each objective's sampled value at each target (z).
        maxima: Each objective's largest value on each sampled front (y*).
        extent: Each objective's range from the reference to the best sampled value.
        margin: How many posterior deviations each target lies inside each constraint.
        x: The targets' designs, as the model sees them.
    """

    values: Float[Array, "objectives targets"]
    maxima: Float[Array, "objectives samples"]
    extent: Float[Array, " objectives"]
    margin: Float[Array, "constraints targets"]
    x: Float[Array, "targets features"]


class Samples(NamedTuple):
    """Each output's drawn functions, and their fronts."""

    paths: Any
    fronts: SampledFronts


class Fronts(NamedTuple):
    """How far the fronts reach along some rays from the worst `corner` of interest, in plain values.

    The rays are even on a simplex, so their cones have one volume, and a front's hypervolume is the mean of its
    reach to the power of the number of objectives.

    Attributes:
        span: The unit of each objective.
        predicted: The reach of all evaluated designs and of the predicted Pareto set, by the model.
        measured: That of the designs that are measured at the top fidelity, or are about to be.
        values: Each row's top values. The model's estimates stand in for those that are pending, noisy or missing.
        complete: The rows that count for `measured`.
        jitter: A uniform number for each ray, so that no two steps have the same quadrature.
    """

    corner: Float[Array, " objectives"]
    span: Float[Array, " objectives"]
    rays: Float[Array, "rays objectives"]
    predicted: Float[Array, " rays"]
    measured: Float[Array, " rays"]
    values: Float[Array, "objectives n"]
    complete: Bool[Array, " n"]
    jitter: Float[Array, " rays"]

    def reach(self, y: Float[Array, "objectives *batch"], rays: Any = None) -> Float[Array, "*batch rays"]:
        """How far along each ray some values dominate."""
        scaled = (jnp.moveaxis(y[: len(self.corner)], 0, -1) - self.corner) / self.span
        return jnp.min(scaled[..., None] / (self.rays if rays is None else rays).T, axis=-2)

    def volume(self, reach: Float[Array, "*batch rays"]) -> Float[Array, "*batch rays"]:
        """The volume of each ray's cone up to there, as a share of the box that `span` spans."""
        count = len(self.corner)
        return count ** (count / 2) / math.factorial(count) / len(self.rays) * reach**count


@dataclasses.dataclass(frozen=True)
class Belief:
    """The posterior at a batch of candidates. Values are standardised, and larger is better for every objective.

    An objective with a target is the exception: `Context.improvement` and `posterior.merit` take care of it.
    Outputs are the objectives, then the constraints. Gains at fidelities that an output lacks are ignored.

    Attributes:
        objectives: The number of objectives.
        bounds: The least and the most value of interest of each output, or a million where there is no such limit.
    """

    objectives: int
    bounds: Float[Array, "2 outputs"]
    _model: Surrogate
    _x: Float[Array, "designs features"]
    _level: Int[Array, "outputs designs"]
    _exact: Bool[Array, " outputs"]
    _samples: Callable[[], Samples]

    @functools.cached_property
    def forecast(self) -> Forecast:
        """The top fidelity's posterior, and how far each candidate's own values would move it: [outputs, designs]."""
        found = self._model.each(lambda own, level: own.forecast(self._x, jnp.maximum(level, 0)), self._level)
        chex.assert_shape(list(found), self._level.shape)
        settled = self._exact[:, None] & (self._level == self._model.posteriors.data.top[:, None])
        return found._replace(explained=where(settled, found.variance, where(self._level < 0, 0, found.explained)))

    def _at_levels(self, targets: Array) -> Moments:
        found, data = self._model.each(lambda own: own.moments(self._x, targets)), self._model.posteriors.data
        chex.assert_shape(list(found[:3]), (len(self._level), data.levels, len(self._x)))
        return Moments(*(table[:, : data.levels - data.hints] for table in found))

    @functools.cached_property
    def _moments(self) -> Moments:
        return self._at_levels(self._x[:0])

    @property
    def mean(self) -> Float[Array, "outputs fidelities designs"]:
        """The posterior mean at each fidelity (μ^(m))."""
        return self._moments.mean

    @property
    def std(self) -> Float[Array, "outputs fidelities designs"]:
        """The posterior deviation at each fidelity (σ^(m))."""
        return jnp.sqrt(self._moments.variance)

    @property
    def top_mean(self) -> Float[Array, "outputs designs"]:
        """`mean` at each output's top fidelity."""
        return jax.vmap(take)(self.mean, self._model.posteriors.data.top)

    @property
    def top_std(self) -> Float[Array, "outputs designs"]:
        """`std` at each output's top fidelity."""
        return jax.vmap(take)(self.std, self._model.posteriors.data.top)

    @functools.cached_property
    def observation_std(self) -> Float[Array, "outputs fidelities designs"]:
        """The deviation of an observation, noise included."""
        noise = self._model.each(lambda own: own.noise_variance())[:, : self.mean.shape[1], None]
        return jnp.sqrt(self._moments.variance + noise)

    @functools.cached_property
    def correlation(self) -> Float[Array, "outputs fidelities designs"]:
        """The correlation of an observation with the top fidelity at the same design (ρ)."""
        return clip(self._moments.top_covariance / (self.observation_std * self.top_std[:, None]), -1, 1)

    @functools.cached_property
    def target_covariance(self) -> Float[Array, "outputs fidelities designs targets"]:
        """The covariance of an observation with the top fidelity at each target."""
        # Where a variance is as small as its rounding, a covariance could promise to remove more of it than there is.
        most = self.std[..., None] * self._model.predict(self.fronts.x)[1][:, None, None]
        return clip(self._at_levels(self.fronts.x).target_covariance, -most, most)

    @property
    def margin(self) -> Float[Array, "constraints designs"]:
        """How many posterior deviations each design lies inside each constraint."""
        return slack(self.top_mean, self.bounds, self.objectives) / self.top_std[self.objectives :]

    @property
    def log_feasibility(self) -> Float[Array, " designs"]:
        """The log probability that each design meets every constraint."""
        return jnp.sum(log_cdf(self.margin) if len(self.margin) else self.margin, axis=0)

    @property
    def fronts(self) -> SampledFronts:
        """The Pareto fronts of the functions that `Context.paths` gives."""
        return self._samples().fronts


@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """All else that an acquisition function may know. Values are in the `Belief`'s units, so larger is better.

    Attributes:
        x: The candidates' designs, as the model sees them: in the unit cube, with each choice one-hot.
        fidelity: Each candidate's level for each output, or −1 where it skips one.
        measuring: The candidates that would add a design to the measured front, if the run is for that front.
        cost: What each candidate is expected to cost.
        remaining: What is left of the budget.
        posterior: That of all outputs, to predict and to `fantasize` with.
        data: The values so far. Every field but `data.x` has a first axis of outputs.
        fronts: The measured front and the predicted one, in the units that `posterior.warp` takes.
    """

    x: Float[Array, "designs features"]
    fidelity: Int[Array, "outputs designs"]
    measuring: Bool[Array, " designs"]
    cost: Float[Array, " designs"]
    remaining: Float[Array, ""]
    posterior: Surrogate
    data: Data
    fronts: Fronts
    _pool: Callable[[], Array]
    _key: PRNGKeyArray
    _samples: Callable[[], Samples]

    @property
    def key(self) -> PRNGKeyArray:
        """A key that is the same for every batch of one query, and new for the next query."""
        return jax.random.clone(self._key)

    @property
    def pareto_set(self) -> Float[Array, "pool features"]:
        """Some designs that the last search found on the predicted front."""
        return self._pool()

    def paths(self, x: Float[Array, "c features"]) -> Float[Array, "outputs samples c"]:
        """The values of functions that are drawn from the top fidelity's posterior."""
        return jax.vmap(lambda paths: paths(x))(self._samples().paths)

    @property
    def reference(self) -> Float[Array, " objectives"]:
        """The worst values of interest: the user's reference point, if the front reaches it and lies near it."""
        return self.posterior.warp(self.fronts.corner)

    @property
    def measured(self) -> Float[Array, "objectives n"]:
        """Each row's top values. The model's estimates stand in for those that are pending, noisy or missing."""
        return self.posterior.warp(self.fronts.values)

    @property
    def on_front(self) -> Bool[Array, " n"]:
        """The rows that are the measured front: feasible designs, measured in full, that no other dominates."""
        return non_dominated(-self.fronts.values.T, self.fronts.complete)

    def improvement(self, values: Float[Array, "outputs *batch"]) -> Float[Array, "*batch"]:
        """The hypervolume that a design with these values would add, as a share of the box of interest.

        If the last axis has an entry for each candidate, those that are not `measuring` must beat the predicted front.
        Otherwise it is the measured one. Constraints are not read.
        """
        fronts, own = self.fronts, values.shape[-1:] == self.measuring.shape
        reach = fronts.reach(self.posterior.folded(self.posterior.unwarp(values[: len(fronts.corner)])))
        held = where(self.measuring[:, None], fronts.measured, fronts.predicted) if own else fronts.measured
        return jnp.sum(fronts.volume(jnp.maximum(reach, held)) - fronts.volume(held), axis=-1)


Acquisition = Callable[..., Float[Array, "*outputs_and_fidelities designs"]]


def slack(values: Float[Array, "outputs *batch"], bounds: Array, objectives: int) -> Float[Array, "constraints *batch"]:
    """How far values lie inside the nearer bound of each constraint."""
    lower, upper = bounds[(slice(None), slice(objectives, None), *[None] * (values.ndim - 1))]
    return jnp.minimum(values[objectives:] - lower, upper - values[objectives:])
