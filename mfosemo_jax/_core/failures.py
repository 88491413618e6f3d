"""Where evaluations are likely to fail, by the successes and failures so far."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import reduced, when
from mfosemo_jax._core.facts import Facts, Points
from mfosemo_jax.models import _rows
from mfosemo_jax.models._outliers import NEARBY
from mfosemo_jax.policy import FailureRisk


class Failures:
    """The method's `risk`, applied to the rows."""

    def __init__(self, risk: FailureRisk, facts: Facts) -> None:
        def ratio(points: Points) -> Float[Array, "outputs levels c"]:
            def compare(_: Array) -> Array:
                squares = facts.squared_distances(points)
                return risk.ratio(squares, facts.at_level, facts.usable, facts.failed, points.shape[1])

            return when(any_failed, compare, jnp.zeros((*facts.at_level.shape[:2], len(points)), points.dtype))

        (any_failed,) = reduced(0, maxima=[facts.failed.ravel()])
        self._risk, self._facts, self._ratio = risk, facts, jax.jit(ratio)  # three searches share the trace

    def _at_top(self, ratio: Float[Array, "outputs levels c"]) -> Float[Array, " c"]:
        is_top = np.arange(ratio.shape[1])[None] == self._facts.top[:, None]
        return jnp.max(ratio * is_top.astype(ratio.dtype)[:, :, None], axis=(0, 1))

    def success(self, points: Points) -> Float[Array, " c"]:
        """The search's chance that a full evaluation returns every value."""
        return self._risk.success(self._at_top(self._ratio(points)))

    def discount(self, points: Points) -> Float[Array, "outputs levels c"]:
        """The factor on each gain. What is of no use at the top is of none below it."""
        each = self._ratio(points)
        return self._risk.discount(jnp.maximum(each, self._at_top(each)[None, None]))

    def chance(self, witnesses: tuple[Array, Array]) -> Callable[[Points], Float[Array, " c"]]:
        """A function from points to the calibrated chance that a full evaluation there returns every value.

        `witnesses` are the rows whose success speaks for a design, and the top values that clear one of a failure.
        """
        facts, (telling, worked) = self._facts, witnesses

        def retried(index: Any) -> Array:
            return jnp.all(facts.has_near(worked, facts.point[index], NEARBY) | ~facts.failed[:, index], axis=0)

        failed = facts.failed.any(axis=0)
        refuted = _rows.for_marked(retried, failed) if _rows.is_long(failed) else failed & retried(...)
        counted = facts.told & facts.bought.any(axis=0) & (failed | telling) & ~refuted
        chance = self._risk.chance(facts.domain.features(facts.point), failed, counted)
        return lambda points: chance(facts.domain.features(points))
