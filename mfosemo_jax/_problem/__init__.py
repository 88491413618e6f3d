"""The problem that a user describes, its outputs and their fidelities, and its stored description."""

from mfosemo_jax._problem.levels import SKIP, check_fidelity
from mfosemo_jax._problem.outputs import Constraint, FidelityGrid, FidelityRange, Objective, Output
from mfosemo_jax._problem.problem import Problem, output_costs

__all__ = [
    "SKIP",
    "Constraint",
    "FidelityGrid",
    "FidelityRange",
    "Objective",
    "Output",
    "Problem",
    "check_fidelity",
    "output_costs",
]
