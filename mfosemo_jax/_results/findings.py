"""What the answers about a result read of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import pareto
from mfosemo_jax._problem import Problem
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials.trial import Trial

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine
    from mfosemo_jax._host.model import TrialsModel
    from mfosemo_jax._optimizer.state import Front
    from mfosemo_jax._results.assessment import Check, Source

Floats = NDArray[np.float64]
Key = tuple[Any, ...]

INTERVAL = (0.05, 0.5, 0.95)


class Measurement(NamedTuple):
    """A design's numbers, the mean of its values at the top fidelity (NaN if there is none), and their trials.

    `spread` is the range of those values.
    """

    numbers: list[Any]
    y: Floats
    trials: tuple[int, ...]
    spread: Floats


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
    def reference(self) -> Floats: ...

    @property
    def _engine(self) -> "Engine": ...

    @property
    def _model(self) -> "TrialsModel": ...

    @property
    def _nearby(self) -> Callable[[Floats], Floats]: ...

    @property
    def _measurements(self) -> dict[Key, Measurement]: ...

    @property
    def _noisy(self) -> NDArray[np.bool_]: ...

    @property
    def _checks(self) -> "list[Check]": ...

    @property
    def _sources(self) -> "list[Source]": ...

    def _measured(self, reference: Floats, count: int | None = None) -> "Front": ...


def intervals(found: Findings, numbers: Floats, model: "TrialsModel | None" = None) -> Floats:
    """The lower end, the median and the upper end of the model's 90% intervals: [3, *designs, outputs]."""
    layout = layout_of(found.problem.space)
    xs = layout.from_matrix(numbers.reshape(-1, len(layout.axes)))
    ends = (model or found._model).quantiles(xs, INTERVAL, None)
    return ends.reshape(3, *numbers.shape[:-1], len(found.problem.outputs))


def signs(problem: Problem) -> Floats:
    """The factors that turn objectives into losses."""
    return np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])


def volume(found: Findings, y: Any) -> float:
    """The hypervolume of some objective values, up to the result's reference point."""
    return pareto.hypervolume(y, found.reference, [bool(objective.maximize) for objective in found.problem.objectives])
