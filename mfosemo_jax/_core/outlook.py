"""All that is known before a query is chosen, worked out once: the rows, the model, the fronts and the prices."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip, where
from mfosemo_jax._core import fronts, measuring, resuming
from mfosemo_jax._core.facts import Facts, facts_of
from mfosemo_jax._core.failures import Failures
from mfosemo_jax._core.fronts import Targets
from mfosemo_jax._core.measuring import Measurements
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.outputs import Outputs
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import State
from mfosemo_jax._core.surrogate import Fitted, Surrogate, surrogate_of
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition import Belief, Context
from mfosemo_jax.acquisition._measured import Holding
from mfosemo_jax.models import CostData, Moments
from mfosemo_jax.policy import Decision

_RECENT = 16  # of the latest designs, which join the pool to start the search for the fronts

Prices = Callable[[Float[Array, "c d"]], Float[Array, "outputs levels #c"]]


class Keys(NamedTuple):
    """The keys of one proposal. Each shape of call of the generator adds to the compile time, so all are folded in."""

    solver: Array
    search: Array
    fill: Array
    rule: Array
    paths: Array


def split_key(spec: Spec, key: Array) -> Keys:
    """`paths` has a key for each output."""
    keys = jax.lax.map(lambda number: jax.random.fold_in(key, number), jnp.arange(4 + spec.outputs, dtype=jnp.int32))
    return Keys(keys[0], keys[1], keys[2], keys[-1], keys[3:-1])


@dataclasses.dataclass(frozen=True)
class Outlook:
    """What deciding, scoring and filling read. What none of them reads is not compiled."""

    method: Method
    spec: Spec
    facts: Facts
    surrogate: Surrogate
    targets: Targets
    failures: Failures
    measured: Measurements
    prices: Prices
    paths: Outputs
    rule_key: Array
    begun: resuming.Begun | None

    def holding(self, decision: Decision) -> Holding:
        """The front to beat. Cheap queries for measured designs look for better ones than any evaluated so far."""
        learning = decision.aim == "measured" and jnp.logical_not(decision.measure)
        return self.measured.holding(self.targets.region, decision.hedge, learning)

    def context(self, points: Float[Array, "c d"], held: Holding, decision: Decision | None = None) -> Context:
        """What else a rule may know about a batch of points."""
        return Context(
            x=self.surrogate.features(points),
            data=self.surrogate.data,
            paths=lambda xs: self.paths.map(lambda paths: paths(xs)),
            key=jax.random.clone(self.rule_key),
            _held=held,
            _for_measured=decision is not None and decision.aim == "measured",
        )

    def belief(self, points: Float[Array, "c d"]) -> Belief:
        """What a rule is told about a batch of points."""
        return self.told(self.surrogate.moments(points, self.targets.points))

    def told(self, moments: Moments) -> Belief:
        """The belief for some points' moments."""
        top_mean, top_std = self.surrogate.at_top(moments)
        observation_std = jnp.sqrt(moments.variance + self.surrogate.noise_variance()[:, :, None])
        # Where a variance is as small as its rounding, a covariance could promise to remove more of it than there is.
        std = jnp.sqrt(moments.variance)
        most = std[..., None] * self.surrogate.at_top(self.targets.moments)[1][:, None, None]
        return Belief(
            mean=moments.mean,
            std=std,
            top_mean=top_mean,
            top_std=top_std,
            observation_std=observation_std,
            correlation=clip(moments.top_covariance / (observation_std * top_std[:, None]), -1, 1),
            target_covariance=clip(moments.target_covariance, -most, most),
            margin=self.surrogate.margin(top_mean, top_std),
            fronts=self.targets.fronts,
        )


def look(method: Method, spec: Spec, state: State, fitted: Fitted, keys: Keys) -> Outlook:
    """Work out the facts about the rows, and sample fronts from the posterior."""
    facts = facts_of(state, spec.domain, spec.buying.top, spec.noisy)
    surrogate = surrogate_of(method, spec, state, fitted, searching=True)
    failures, measured = Failures(method.risk, facts), measuring.measurements(facts, surrogate)
    start = jnp.concatenate([state.warm.pool, facts.recent(_RECENT)])
    paths = surrogate.posterior.then(lambda posterior, key: posterior.sample_paths(key, method.samples), keys.paths)
    solution = fronts.solve(method, surrogate, paths, failures, start, state.next_id, keys.solver)
    targets = fronts.targets(solution, facts, surrogate, state.warm.pool)
    begun = resuming.begun(spec, state.rows, facts.in_space) if any(spec.resumable) else None
    priced = prices(method, spec, state)
    return Outlook(method, spec, facts, surrogate, targets, failures, measured, priced, paths, keys.rule, begun)


def prices(method: Method, spec: Spec, state: State) -> Prices:
    """A function from points to what the cost model expects each output and level to cost there."""
    rows, cost, declared = state.rows, state.rows.cost, jnp.asarray(spec.buying.costs, state.budget.dtype)
    mask = jnp.all(rows.finite | (rows.fidelity == SKIP), axis=1) & (cost > 0)
    if spec.ladders.any or rows.runs is not None:  # what a row would have cost at its rungs, and from the start
        nominal = spec.declared_cost(rows.stated)
        if rows.runs is not None:
            nominal, mask = nominal - rows.runs.saved, mask & (nominal > rows.runs.saved)
        cost *= spec.buying.cost(rows.fidelity) / where(mask, nominal, 1)
    price = method.costs.condition(CostData(declared, spec.domain.features(rows.point), rows.fidelity, cost, mask))
    return lambda points: price(spec.domain.features(points))
