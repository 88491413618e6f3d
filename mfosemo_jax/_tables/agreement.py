"""Whether a row and a trial are the same, to the digits that the table has.

Few digits agree with many trials, so each agreement comes with the chance that unrelated numbers would show it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._sheets import cells
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.axis import Axis
from mfosemo_jax._tables.rows import Row
from mfosemo_jax._trials.trial import Trial

# Spreadsheets cut digits after the 15th, and fast parsers misread the last few.
_EQUAL = 1e-12
# A stored value such as 6.9 is taken for rounded to four digits at most, unless its design was seen to be rounded too.
_STORED_ROUNDING = 5e-4


def agree(written: Any, rounding: Any, exact: Any) -> Any:
    """Whether rounding can have turned `exact` into `written`."""
    with np.errstate(invalid="ignore", over="ignore"):
        close = np.abs(written - exact) <= rounding + _EQUAL * np.abs(written)
    return (written == exact) | (close & np.isfinite(written) & np.isfinite(exact))


class Trials:
    """Trials as arrays, to compare a row with all of them at once."""

    def __init__(self, problem: Problem, trials: Sequence[Trial]) -> None:
        self._layout, self.trials = layout_of(problem.space), trials
        self._places = {name: place for place, name in enumerate(self._layout.axes)}
        self._x = np.array([self._active(trial) for trial in trials]).reshape(len(trials), len(self._places)).T.copy()
        self._y = np.array([trial.y for trial in trials]).reshape(len(trials), len(problem.outputs))
        self.fidelity = levels.fidelity_numbers(problem, [trial.fidelity for trial in trials])
        # A study may itself hold rounded numbers, from an earlier import.
        roundings = np.vectorize(lambda number: cells.rounding(float(number)), otypes=[float])
        real = np.array([axis.dtype is np.float64 for axis in self._layout.axes.values()])
        self._x_rounding, self._y_rounding = roundings(self._x) * real[:, None], roundings(self._y)
        finite = [column[np.isfinite(column)].tolist() for column in self._y.T]
        self._spread = [(max(column) - min(column) or abs(column[0])) if column else 0.0 for column in finite]

    def with_inputs(self, row: Row, among: NDArray[np.intp], *, both_rounded: bool = False) -> NDArray[np.intp]:
        """Those of the trials whose active inputs agree with the row's."""
        for name, (number, rounding) in row.inputs.items():
            if not len(among):
                break
            exact = self._x[self._places[name], among]
            allowed = np.maximum(rounding, self._x_rounding[self._places[name], among]) if both_rounded else rounding
            among = among[np.isnan(exact) | agree(number, allowed, exact)]
        return among

    def with_values(self, row: Row, among: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those of the trials that hold every value of the row. A row without values needs a trial without."""
        if not len(among):
            return among
        given = ~np.isnan(row.y[:, 0])
        if not given.any():
            return among[np.isnan(self._y[among]).all(axis=1)]
        y, rounding = self._y[among][:, given], self._y_rounding[among][:, given]
        exact = np.isin(among, self.with_inputs(row, among))[:, None]
        rounding = np.where(exact, np.minimum(rounding, _STORED_ROUNDING * np.abs(y)), rounding)
        return among[agree(row.y[given, 0], np.maximum(row.y[given, 1], rounding), y).all(axis=1)]

    def with_fidelity(self, row: Row, fidelity: Sequence[float], among: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those of the trials that have this fidelity in each output for which the row has a value, or in all."""
        if not len(among):
            return among
        given = ~np.isnan(row.y[:, 0])
        return among[((self.fidelity[among] == fidelity) | (~given & given.any())).all(axis=1)]

    def chance(self, row: Row, index: int, *, values: bool = False) -> float:
        """How likely unrelated numbers are to agree as the row and a trial do. It is 0 if nothing was rounded."""
        chance, rounded = 1.0, False
        for name, (number, rounding) in row.inputs.items():
            place = self._places[name]
            if not math.isnan(exact := self._x[place, index]):
                allowed = (
                    rounding if abs(number - exact) <= 1.5 * rounding else max(rounding, self._x_rounding[place, index])
                )
                chance *= _share(self._layout.axes[name], number, allowed)
                rounded |= not agree(number, 0.0, exact)
        for output, (number, rounding) in enumerate(row.y.tolist() if values else ()):
            if math.isfinite(number):
                exact, spread = self._y[index, output], self._spread[output]
                chance *= min(1.0, 2 * max(rounding, abs(number - exact)) / spread) if spread else 1.0
                rounded |= not agree(number, 0.0, exact)
        return chance if rounded else 0.0

    def distance(self, row: Row, index: int) -> float:
        """How far apart a row and a trial are, in units of rounding, to choose among trials that all agree."""
        pairs = [(*written, self._x[self._places[name], index]) for name, written in row.inputs.items()]
        pairs += [(*written, exact) for written, exact in zip(row.y.tolist(), self._y[index], strict=True)]
        gaps = (abs(number - float(exact)) / rounding for number, rounding, exact in pairs if rounding)
        return sum(gap for gap in gaps if not math.isnan(gap))

    def _active(self, trial: Trial) -> list[float]:
        numbers = dict(zip(self._places, self._layout.flatten(trial.x), strict=True))
        return [numbers[name] if used else math.nan for name, used in self._layout.active(numbers).items()]


def _share(axis: Axis, number: float, rounding: float) -> float:
    """The share of an input's range that rounds to a number."""
    if axis.first == axis.last:
        return 1.0
    width = number * math.log(axis.last / axis.first) if axis.log else axis.last - axis.first
    return min(1.0, max(2 * rounding / width, 1 / axis.count if axis.count else 0.0))
