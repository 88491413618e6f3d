"""What a rule may know besides the posterior at its designs."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mfosemo_jax.acquisition._belief import Belief
from mfosemo_jax.acquisition._measured import Holding
from mfosemo_jax.models import Data


@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """The second argument of a rule that takes one. Values are in the `Belief`'s units, so larger is better.

    Attributes:
        x: The designs to value, as the model sees them: in the unit cube, with each choice one-hot.
        data: The values so far. Every field but `data.x` has a first axis of outputs.
        paths: A function from such designs to the values of functions drawn from the top fidelity's posterior, as
            `[outputs, samples, designs]`. They are the functions whose fronts `Belief.fronts` holds.
        key: A key for the rule alone. It is the same for every batch of one query, and new for the next query.
    """

    x: Float[Array, "designs features"]
    data: Data
    paths: Callable[[Float[Array, "c features"]], Float[Array, "outputs samples c"]]
    key: PRNGKeyArray
    _held: Holding
    _for_measured: bool = False
    _expected: tuple[Belief, Float[Array, " designs"]] | None = None  # a belief's `expected_hypervolume`

    @property
    def measured(self) -> Float[Array, "objectives n"]:
        """Each row's top values. The model's estimates stand in for those that are pending, noisy or missing."""
        return self._held.values

    @property
    def on_front(self) -> Bool[Array, " n"]:
        """The rows that are the measured front: feasible designs, measured in full, that no other dominates."""
        values, valid = self._held.values, self._held.valid
        lead = values[:, :, None] - values[:, None]
        return valid & ~jnp.any(valid[:, None] & jnp.all(lead >= 0, axis=0) & jnp.any(lead > 0, axis=0), axis=0)

    @property
    def reference(self) -> Float[Array, " objectives"]:
        """The worst values of interest: the user's reference point if the sampled fronts reach it and lie near it."""
        return self._held.corner

    def improvement(self, values: Float[Array, "outputs *batch"]) -> Float[Array, "*batch"]:
        """The hypervolume that a design with these values would add to the measured front. Constraints are not read.

        For a cheap query of a run for measured designs, the front is that of all evaluated designs, by the model.
        The gain is a share of the box between `reference` and the best sampled values, estimated along 192 directions.
        """
        count = len(self._held.values)
        return self._held.added(values[:count].reshape(count, 1, -1), self._held.volumes[:1]).reshape(values.shape[1:])
