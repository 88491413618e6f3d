"""The parts of methods that buy the top fidelity alone."""

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._part import part
from mfosemo_jax.policy._decision import Decision, Situation
from mfosemo_jax.policy._designs import Schedule, _SobolPoints


@part()
class MeasureOnly:
    """Always measure a design in full, so that `Method.measurement` chooses every query."""

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        return decision.replace(measure=True, allowed=situation.is_top, aim="measured")


def _at_top(top: NDArray[np.int32], count: int) -> Schedule:
    return np.arange(count, dtype=np.int32), np.tile(top, (count, 1))


@part()
class TopSobol(_SobolPoints):
    """Sobol points at the top fidelity. Each is a measurement, so a budget may end before they do.

    Attributes:
        count: How many. By default 2 (inputs + 1).
    """

    count: int | None = None

    divisible = True

    def __post_init__(self) -> None:
        if self.count is not None:
            _checks.integer("count", self.count, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _at_top(top, self.count or 2 * (inputs + 1))


@part()
class Endless(_SobolPoints):
    """A design that makes every query, at the top fidelity. A point that is known already gives way to a remote one.

    Attributes:
        random: Take independent uniform points in place of Sobol points.
    """

    random: bool = False

    endless = True

    def __post_init__(self) -> None:
        _checks.flag("random", self.random)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _at_top(top, 1)

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return jax.random.uniform(key, (count, inputs)) if self.random else super().points(key, count, inputs)
