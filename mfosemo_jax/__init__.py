"""Multi-fidelity, multi-objective Bayesian optimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfosemo_jax import acquisition, models, pareto, plotting, policy, problems
    from mfosemo_jax._api import Optimizer, optimizer, paper_optimizer
    from mfosemo_jax._external.outcome import TransientError
    from mfosemo_jax._external.problem_file import load_problem
    from mfosemo_jax._optimizer.method import Method
    from mfosemo_jax._optimizer.state import Diagnostics, Front, History, Info, Prediction, Query
    from mfosemo_jax._problem import SKIP, Constraint, FidelityGrid, FidelityRange, Objective, Problem
    from mfosemo_jax._results.picking import Pick
    from mfosemo_jax._results.result import Result
    from mfosemo_jax._results.sweeps import SweepResult
    from mfosemo_jax._run.api import run
    from mfosemo_jax._space import Box, Candidates, Choice, Integer, Linear, Ordinal, Real, Space
    from mfosemo_jax._status import Status
    from mfosemo_jax._study.api import Study
    from mfosemo_jax._sweep.api import sweep
    from mfosemo_jax._trials.trial import Trial

__version__ = "0.1.0"

# Names load on first use, so that `mfosemo --help` and worker processes do not pay for importing JAX.
_HOMES = {
    "_external.outcome": ("TransientError",),
    "_external.problem_file": ("load_problem",),
    "_results.picking": ("Pick",),
    "_results.result": ("Result",),
    "_run.api": ("run",),
    "_study.api": ("Study",),
    "_sweep.api": ("SweepResult", "sweep"),
    "_trials.trial": ("Trial",),
    "_api": ("Optimizer", "optimizer", "paper_optimizer"),
    "_optimizer.method": ("Method",),
    "_optimizer.state": ("Diagnostics", "Front", "History", "Info", "Prediction", "Query"),
    "_problem": ("SKIP", "Constraint", "FidelityGrid", "FidelityRange", "Objective", "Problem"),
    "_space": ("Box", "Candidates", "Choice", "Integer", "Linear", "Ordinal", "Real", "Space"),
    "_status": ("Status",),
}
_MODULES = ("acquisition", "models", "pareto", "plotting", "policy", "problems")

__all__ = [
    "SKIP",
    "Box",
    "Candidates",
    "Choice",
    "Constraint",
    "Diagnostics",
    "FidelityGrid",
    "FidelityRange",
    "Front",
    "History",
    "Info",
    "Integer",
    "Linear",
    "Method",
    "Objective",
    "Optimizer",
    "Ordinal",
    "Pick",
    "Prediction",
    "Problem",
    "Query",
    "Real",
    "Result",
    "Space",
    "Status",
    "Study",
    "SweepResult",
    "TransientError",
    "Trial",
    "acquisition",
    "load_problem",
    "models",
    "optimizer",
    "paper_optimizer",
    "pareto",
    "plotting",
    "policy",
    "problems",
    "run",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
