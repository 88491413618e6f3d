"""The model of some trials, read in the user's units and in float64."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax._host import conversion
from mfosemo_jax._host.states import Loaded
from mfosemo_jax._optimizer import arguments, predict
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, Front, Prediction, State
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import Constraint
from mfosemo_jax._problem.levels import outdone
from mfosemo_jax._trials.trial import Trial

_FRONT_SIZE, _PROBABILITY = 1024, np.float32(0.95)
_BATCH = 1024  # designs are predicted this many at a time, so that one program serves every question


@dataclasses.dataclass(frozen=True)
class TrialsModel:
    """A state that is updated for reading, its model, and the trials that it holds."""

    loaded: Loaded
    fitted: Fitted
    trials: Sequence[Trial]
    key: Array

    @property
    def setup(self) -> Setup:
        return self.loaded.setup

    @property
    def state(self) -> State:
        """The state as the pure functions take it."""
        with np.errstate(over="ignore"):
            scale: Any = self.loaded.scale.astype(self.loaded.state.budget.dtype)
            return self.loaded.state._replace(scale=scale)

    def _read(self, function: Any, *arguments: Any) -> Any:
        return self.loaded.call(function, self.loaded.state, self.fitted, *arguments)

    @functools.cached_property
    def _assessment(self) -> predict.Assessment:
        return self._read(predict.assess)

    def front(self, constraints: Sequence[Constraint] | None = None) -> Front:
        """The predicted Pareto set, within the problem's constraints or within the same ones with other bounds."""
        loaded = self.loaded
        if constraints is not None:
            problem = dataclasses.replace(self.setup.problem, constraints=constraints)
            loaded = loaded._replace(setup=Setup(problem, self.setup.method, self.setup.spec.hints))
        found = loaded.call(predict.estimate, _FRONT_SIZE, loaded.state, self.fitted, self.key, _PROBABILITY)
        designs, keep = conversion.designs(self.setup, found.points[found.valid], self.trials), found.valid
        front = found.to_user(self.setup.spec, self.loaded.scale, designs)
        return front._replace(**{name: getattr(front, name)[keep] for name in set(Front._fields) - {"x", "reference"}})

    def predict(self, xs: Any, fidelity: Any) -> Prediction:
        """The posterior at a batch of designs' numbers."""
        found = self._in_batches(predict.summary, xs, fidelity)
        tables = (np.stack(summary.to_user(self.setup.spec, self.loaded.scale))[:, :count] for summary, count in found)
        return Prediction(*np.concatenate(list(tables), axis=1))

    def quantiles(self, xs: Any, probabilities: Any, fidelity: Any) -> NDArray[np.float64]:
        """The posterior's quantiles [probabilities, designs, outputs] at a batch of designs' numbers."""
        wanted = np.asarray(arguments.probabilities(probabilities), self.loaded.state.budget.dtype)
        found = self._in_batches(predict.quantiles, xs, fidelity, wanted)
        tables = (predict.to_user(self.setup.spec, self.loaded.scale, values)[:, :count] for values, count in found)
        return np.concatenate(list(tables), axis=1)

    def correlation(self) -> NDArray[np.float64]:
        """The learned correlation of each fidelity with the top one."""
        exists = self.setup.spec.scheme.exists
        return np.where(exists, self._assessment.correlation[:, : exists.shape[1]].astype(np.float64), np.nan)

    def hinted(self, level: int) -> tuple[Any, Any]:
        """For a level of the hints, each output's correlation with the truth, and what it expects of each of `rows`."""
        found = self._assessment
        return found.correlation[:, self.setup.spec.scheme.levels + level], found.hinted[:, level]

    def rows(self) -> Evaluations:
        """The modelled trials in the user's units, with their suspect values marked."""
        rows = conversion.evaluations(self.setup, self.trials)
        return rows._replace(suspect=np.asarray(self.loaded.state.rows.suspect)[: len(rows.used)])

    def leave_one_out(self) -> NDArray[np.float64]:
        """For each of `rows`, each value's prediction from the other values and its 90% interval: [3, n, outputs]."""
        return predict.to_user(self.setup.spec, self.loaded.scale, self._assessment.leave_one_out)

    def earning(self) -> NDArray[np.bool_]:
        """The levels in use whose squared correlation with the top is twice their share of its cost, or nearly 1."""
        scheme = self.setup.spec.scheme
        in_use = ~(outdone(scheme.costs, scheme.knobs) & scheme.thrifty)
        return in_use & (self.correlation() ** 2 > np.minimum(2 * scheme.costs / scheme.costs[:, -1:], 0.9))

    def _in_batches(self, function: Any, xs: Any, fidelity: Any, *more: Any) -> Iterator[tuple[Any, int]]:
        """What a function of the core gives for each batch of the designs, and how many of its rows are designs."""
        dtype = self.loaded.state.budget.dtype
        points = self.setup.spec.domain.encoding.encode(xs, np.float64, np).astype(dtype)
        levels = arguments.levels(self.setup, fidelity, dtype)
        for batch in np.split(points, range(_BATCH, len(points), _BATCH)):
            yield self._read(function, np.pad(batch, [(0, _BATCH - len(batch)), (0, 0)]), levels, *more), len(batch)
