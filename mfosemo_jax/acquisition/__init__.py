"""Acquisition rules. A rule is a function from a `Belief` to a gain for every output, fidelity and design.

Gains must not be negative, and add over outputs. The optimiser divides their sum by the cost, and maximises that.
"""

from mfosemo_jax.acquisition._belief import Belief, Rule, SampledFronts
from mfosemo_jax.acquisition._blend import blend
from mfosemo_jax.acquisition._front import front
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain
from mfosemo_jax.acquisition._max_value import ni, tg
from mfosemo_jax.acquisition._maximize import Maximizer
from mfosemo_jax.acquisition._variance import variance

__all__ = [
    "Belief",
    "Maximizer",
    "Rule",
    "SampledFronts",
    "blend",
    "front",
    "integrated_gain",
    "ni",
    "tg",
    "truncated_gain",
    "variance",
]
