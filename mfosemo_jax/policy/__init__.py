"""How a budget is spent: the first queries, what a full evaluation counts for, and when to stop."""

from mfosemo_jax._reason import Reason
from mfosemo_jax.policy._designs import Design, Lattice, Random, Sobol, TopSobol
from mfosemo_jax.policy._spending import Confirm, Escalate, Measure, Policy, Progress, Stall, Weights

__all__ = [
    "Confirm",
    "Design",
    "Escalate",
    "Lattice",
    "Measure",
    "Policy",
    "Progress",
    "Random",
    "Reason",
    "Sobol",
    "Stall",
    "TopSobol",
    "Weights",
]
