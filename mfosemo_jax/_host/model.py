"""The model of some trials, read in the user's units and in float64."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax._host import compiling, conversion
from mfosemo_jax._optimizer import arguments, predict, recommend, stages, units
from mfosemo_jax._optimizer.records import Front, Prediction
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, State, Units
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.policy import Measure

_FRONT_SIZE, _PROBABILITY = 1024, 0.95
_LEAST_BATCH = 256


def prepare_summary(setup: Setup, state: State, key: Array) -> None:
    """Start to compile all that the summary of such a state will need."""
    compiling.prepare(recommend.estimate, setup, _FRONT_SIZE, state, key, _PROBABILITY)
    compiling.prepare(stages.assess, setup, state)


@dataclasses.dataclass(frozen=True)
class Fitted:
    """A state with an up-to-date fit, the trials that it holds, and the float64 units that lead back to theirs."""

    setup: Setup
    state: State
    scales: Units
    trials: Sequence[Trial]
    key: Array

    def prepare(self) -> None:
        """Start to compile all that a summary will need."""
        prepare_summary(self.setup, self.state, self.key)

    @functools.cached_property
    def _assessment(self) -> stages.Assessment:
        return compiling.call(stages.assess, self.setup, self.state)

    def front(self) -> Front:
        """The predicted Pareto set."""
        found = compiling.call(recommend.estimate, self.setup, _FRONT_SIZE, self.state, self.key, _PROBABILITY)
        designs, keep = conversion.designs(self.setup, found.points[found.valid], self.trials), found.valid
        front = found.to_user(self.setup, self.scales, designs)
        return front._replace(**{name: getattr(front, name)[keep] for name in set(Front._fields) - {"x", "reference"}})

    def predict(self, xs: Any, fidelity: Any) -> Prediction:
        """The posterior at designs in the host's format."""
        (points, count), levels = self._points(xs), arguments.levels(self.setup, fidelity, self.state.budget.dtype)
        found = compiling.call(predict.summary, self.setup, self.state, points, levels)
        return Prediction(*(table[:count] for table in found.to_user(self.setup, self.scales)))

    def quantiles(self, xs: Any, probabilities: Any, fidelity: Any) -> NDArray[np.float64]:
        """The posterior's quantiles [probabilities, designs, outputs]."""
        (points, count), levels = self._points(xs), arguments.levels(self.setup, fidelity, self.state.budget.dtype)
        wanted = np.asarray(arguments.probabilities(probabilities), points.dtype)
        found = compiling.call(predict.quantiles, self.setup, self.state, points, levels, wanted)
        return units.to_user(self.setup, self.scales, found)[:, :count]

    def correlation(self) -> NDArray[np.float64]:
        """The learned correlation of each fidelity with the top one."""
        return np.asarray(self._assessment.correlation, np.float64)

    def rows(self) -> Evaluations:
        """The modelled trials in the user's units, with their suspect values marked."""
        rows = conversion.evaluations(self.setup, self.trials)
        return rows._replace(suspect=np.asarray(self.state.rows.suspect)[: len(rows.used)])

    def leave_one_out(self) -> NDArray[np.float64]:
        """For each of `rows`, each value's prediction from the other values and its 90% interval: [3, n, outputs]."""
        return units.to_user(self.setup, self.scales, self._assessment.leave_one_out)

    def earning(self) -> NDArray[np.bool_]:
        """The cheap levels that the method's policies would still buy."""
        correlation, earning = self.correlation(), np.array(self.setup.fidelities.exists)
        for policy in self.setup.method.policy:
            if isinstance(policy, Measure):
                earning &= policy.earning(correlation, self._assessment.price_shares)
        return earning

    def _points(self, xs: Any) -> tuple[NDArray[Any], int]:
        """The designs' points, padded to a power of two so that few shapes compile, and how many they are."""
        points = self.setup.encoding.encode(conversion.with_indices(self.setup, xs), np.float64, np)
        size = max(_LEAST_BATCH, 2 ** (len(points) - 1).bit_length())
        return np.pad(points, [(0, size - len(points)), (0, 0)]).astype(self.state.budget.dtype), len(points)
