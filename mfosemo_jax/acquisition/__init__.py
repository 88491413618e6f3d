"""Rules, which value queries. A rule is a function of a `Belief` and, if it takes one, of a `Context`.

It returns a gain for every output, fidelity and design, or a joint one for every fidelity and design, or the worth of
a full evaluation at every design. Gains must not be negative. The optimiser maximises their sum over the cost.
"""

from mfosemo_jax.acquisition._belief import Belief, Rule, SampledFronts
from mfosemo_jax.acquisition._blend import blend
from mfosemo_jax.acquisition._context import Context
from mfosemo_jax.acquisition._front import front
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain
from mfosemo_jax.acquisition._improvement import expected_hypervolume, parego
from mfosemo_jax.acquisition._max_value import ni, tg
from mfosemo_jax.acquisition._maximize import Maximizer
from mfosemo_jax.acquisition._variance import variance

__all__ = [
    "Belief",
    "Context",
    "Maximizer",
    "Rule",
    "SampledFronts",
    "blend",
    "expected_hypervolume",
    "front",
    "integrated_gain",
    "ni",
    "parego",
    "tg",
    "truncated_gain",
    "variance",
]
