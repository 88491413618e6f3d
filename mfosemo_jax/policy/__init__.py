"""How a budget is spent: the first queries, when to fit, and whether to learn, explore, measure or stop."""

from mfosemo_jax._reason import Reason
from mfosemo_jax.policy._baselines import Endless, MeasureOnly, TopSobol
from mfosemo_jax.policy._confirm import Confirm
from mfosemo_jax.policy._decision import Decision, Policy, Situation
from mfosemo_jax.policy._designs import Design, NestedSobol
from mfosemo_jax.policy._exploration import Escalate, Explore, Verify
from mfosemo_jax.policy._measure import Measure
from mfosemo_jax.policy._paper_design import Sobol
from mfosemo_jax.policy._refit import OnGrowth, Periodic, Refit
from mfosemo_jax.policy._risk import FailureRisk
from mfosemo_jax.policy._stall import Stall

__all__ = [
    "Confirm",
    "Decision",
    "Design",
    "Endless",
    "Escalate",
    "Explore",
    "FailureRisk",
    "Measure",
    "MeasureOnly",
    "NestedSobol",
    "OnGrowth",
    "Periodic",
    "Policy",
    "Reason",
    "Refit",
    "Situation",
    "Sobol",
    "Stall",
    "TopSobol",
    "Verify",
]
