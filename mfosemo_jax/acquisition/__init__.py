"""Acquisition functions, which value queries. Each is a function of a `Belief` and a `Context`.

It returns one gain for each candidate, at that candidate's own fidelities, or a gain for every output, fidelity and
design. Gains must not be negative. The optimiser maximises the gain over the cost.
"""

from mfosemo_jax.acquisition._belief import Acquisition, Belief, Context, SampledFronts
from mfosemo_jax.acquisition._functions import ExpectedHypervolume, front, hvkg, mesmo, momf, ni, parego, tg, variance
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain
from mfosemo_jax.acquisition._search import FixedPoints, Search, StrategySearch

__all__ = [
    "Acquisition",
    "Belief",
    "Context",
    "ExpectedHypervolume",
    "FixedPoints",
    "SampledFronts",
    "Search",
    "StrategySearch",
    "front",
    "hvkg",
    "integrated_gain",
    "mesmo",
    "momf",
    "ni",
    "parego",
    "tg",
    "truncated_gain",
    "variance",
]
