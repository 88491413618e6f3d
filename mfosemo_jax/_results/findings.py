"""What picking a design and writing a summary read of a result."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import pareto
from mfosemo_jax._problem import Problem
from mfosemo_jax._trials.trial import Trial

if TYPE_CHECKING:
    from mfosemo_jax._core.records import Front, Prediction


class Findings(Protocol):
    """The members of `Result` of these names. Those that need the model are computed when they are first read."""

    @property
    def problem(self) -> Problem: ...

    @property
    def trials(self) -> tuple[Trial, ...]: ...

    @property
    def suspects(self) -> tuple[tuple[int, str], ...]: ...

    @property
    def measured(self) -> "Front": ...

    @property
    def front(self) -> "Front": ...

    @property
    def reference(self) -> NDArray[np.float64]: ...

    def predict(self, xs: Any) -> "Prediction": ...


def volume(found: Findings, y: Any) -> float:
    """The hypervolume of some objective values, up to the result's reference point."""
    return pareto.hypervolume(y, found.reference, [bool(objective.maximize) for objective in found.problem.objectives])
