"""What a campaign found."""

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _checks
from mfosemo_jax._results import assessment, findings, picking, questions, relaxing, summary
from mfosemo_jax._results.assessment import Believed, Share, believed, shares
from mfosemo_jax._results.findings import ByName, limits_of
from mfosemo_jax._space import layout_of
from mfosemo_jax._status import Status
from mfosemo_jax._tables import export
from mfosemo_jax._trials import values, wording

if TYPE_CHECKING:
    import pandas as pd

    from mfosemo_jax._optimizer.state import History, Prediction

Table = Literal["trials", "front", "measured"]


def _frame(rows: Sequence[tuple[Any, ...]], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd  # slow to import

    return pd.DataFrame(rows, columns=list(columns))


class Result(findings.Findings):
    """The outcome of `run`, of one seed of `sweep`, or of a study so far, in the user's units and in float64.

    Whatever needs the model is computed on first use.

    Attributes:
        trials: Every trial, in the order of their ids.
        status: Why the run ended, or `Status.OK` for a study.
    """

    @property
    def optimizer(self) -> Any:
        """The `Optimizer` that `state` belongs to."""
        return self._engine.optimizer

    @property
    def state(self) -> Any:
        """The pure optimiser's state after these trials."""
        return self._model.state

    @property
    def sources(self) -> "pd.DataFrame":
        """A row for each output and cheap fidelity: its evaluations and cost, and whether it is still `in_use`.

        `correlation` with the top fidelity is NaN unless both have three designs. `paired` counts those run at both.
        """
        return _frame(assessment.sources(self), assessment.Source._fields)

    @property
    def hints(self) -> "pd.DataFrame":
        """A row for each hint and each output that it has: how far it is believed, from 0 to 1.

        `agreement` is Kendall's τ between the hint and as many values at the top fidelity as are `compared`.
        """
        return _frame(believed(self), Believed._fields)

    def validate(self) -> "pd.DataFrame":
        """A row for each value: what was `observed`, and what the other values predict for it, with a 90% interval."""
        return _frame(assessment.checks(self.problem, self._model), assessment.Check._fields)

    @functools.cached_property
    def history(self) -> "History":
        """The complete and failed trials as arrays."""
        return self._engine.history(self.trials)

    @property
    def cost(self) -> float:
        """What the complete and failed trials were charged."""
        return values.total_cost(self.trials, "complete", "failed")

    @property
    def spend(self) -> dict[str, NDArray[np.float64]]:
        """For each output's name, the cost spent on each of its fidelities. It adds up to `cost`.

        A range has an entry for each of its `rungs`, which takes in the values nearest to it.
        """
        return wording.spend(self.problem, self.trials)

    @functools.cached_property
    def correlation(self) -> NDArray[np.float64]:
        """The learned correlation of each fidelity with the top one, as `[outputs, fidelities]`."""
        return self._model.correlation()

    def predict(self, xs: Any, fidelity: ArrayLike | None = None) -> "Prediction":
        """The posterior at designs given as in `front.x`, at the top fidelity unless another is named."""
        return self._model.predict(layout_of(self.problem.space).with_numbers(xs), fidelity)

    def quantiles(self, xs: Any, probabilities: ArrayLike, fidelity: ArrayLike | None = None) -> NDArray[np.float64]:
        """The values [probabilities, designs, outputs] below which each output lies with these probabilities."""
        return self._model.quantiles(layout_of(self.problem.space).with_numbers(xs), probabilities, fidelity)

    def sensitivity(self) -> "pd.DataFrame":
        """A row for each output and input: the input's share of the output's variance over the space, by the model.

        These are Sobol' indices: `first_order` is its share by itself, and `total` adds its interactions.
        """
        return _frame(self._shares, Share._fields)

    def pick(
        self,
        best: str | None = None,
        *,
        at_most: ByName = None,
        at_least: ByName = None,
        predicted: bool = False,
        least_yield: float | None = None,
    ) -> picking.Pick:
        """One design: the best in the objective named `best` or else a balanced one, within limits on the outputs.

        It is a measured design if any of those is within the limits, and otherwise a predicted one.

        Args:
            at_most, at_least: Limits by the names of objectives and constraints, such as `{"deflection": 2.5}`.
            predicted: Choose from the predicted front alone.
            least_yield: The least share of parts, made with the inputs' tolerances, that must keep all the limits.
        """
        column, limits = picking.column_of(self.problem, best), limits_of(self.problem, at_most, at_least)
        return picking.pick(self, column, limits, predicted, least_yield)

    def yields(self, xs: Any, *, at_most: ByName = None, at_least: ByName = None) -> "pd.DataFrame":
        """A row for each of the designs, given as in `front.x`, when it is made with the inputs' tolerances.

        `yield` is the share of parts that keep the constraints and these limits, `yield_lower` and `yield_upper` show
        the model's doubt about it, and each output's `NAME_spread` is its standard deviation among the parts.
        All are NaN for a design until its `yield_runs` are in the study.
        """
        limits = limits_of(self.problem, at_most, at_least)
        return export.to_dataframe(summary.yield_columns(self, findings.matrix(self.problem, xs), limits))

    def yield_runs(self, x: Any) -> list[Any]:
        """The designs to evaluate at the top fidelity before the design `x` has a yield. Usually there are none.

        They vary each input that has a tolerance, but whose effect the results cannot show, as when it is pinned.
        """
        return picking.yield_runs(self, self._question(x, None, None, None)[0])

    def bottlenecks(
        self, x: Any, best: str | None = None, *, at_most: ByName = None, at_least: ByName = None
    ) -> "pd.DataFrame":
        """A row for each limit, and each bound near the design `x`: the model's estimate of what relaxing it gains.

        The `gain` is in the objective named `best`, or else the first, and with a target in its distance. The others
        may not get worse, unless they have a limit.
        """
        numbers, *question = self._question(x, best, at_most, at_least)
        room = relaxing.rooms(self, numbers[None], *question)[0]
        return _frame(room.bottlenecks if room else [], relaxing.Bottleneck._fields)

    def explain(self, x: Any, best: str | None = None, *, at_most: ByName = None, at_least: ByName = None) -> str:
        """In sentences: the limits that the design `x` breaks, its yield, and its `bottlenecks`."""
        return summary.answered(summary.verdicts(self, *self._question(x, best, at_most, at_least)))

    def to_dataframe(self, table: Table = "trials") -> "pd.DataFrame":
        """The trials, the predicted front or the measured front, with columns named after inputs and outputs."""
        return export.to_dataframe(self._columns(table))

    def to_csv(self, path: str | os.PathLike[str], table: Table = "trials") -> None:
        """Write one of the tables of `to_dataframe`, with exact numbers and no text that runs as a formula."""
        export.write_csv(self._columns(table), path)

    def to_excel(self, path: str | os.PathLike[str], table: Table = "trials") -> None:
        """Write one of the tables of `to_dataframe` as an .xlsx workbook. Needs the `xlsx` extra."""
        export.write_workbook(self._columns(table), path)

    def summary(self, rows: int = 10, *, full: bool = False) -> str:
        """The measured front, its hypervolume, the predicted front and any warnings, with up to `rows` designs each.

        `full=True` takes longer. It adds the yields and the predicted constraints, and answers whether more budget
        would help, whether the model can be trusted, whether the cheap source paid, and which inputs matter.
        """
        rows, full = _checks.integer("rows", rows, 1), _checks.flag("full", full)
        if not any(map(values.has_values, self.trials)):
            return f"{self!r}\nThere is no front yet: nothing has been measured."
        _ = self._model  # which then also knows the suspects
        answered = ["", summary.answered(self._answers)] if full else []
        return "\n".join([repr(self), *summary.lines(self, rows, full), *answered])

    def __repr__(self) -> str:
        name = f" of {self.problem.name!r}" if self.problem.name else ""
        ending = "" if self.status == Status.OK else f" ({self.status.name.lower().replace('_', ' ')})"
        return "\n".join([f"Result{name}{ending}", *wording.trial_lines(self.problem, self.trials)])

    @functools.cached_property
    def _shares(self) -> list[Share]:
        return shares(self)

    @functools.cached_property
    def _answers(self) -> dict[str, list[str]]:
        return questions.answers(self, self._shares)

    def _question(self, x: Any, best: str | None, at_most: ByName, at_least: ByName) -> tuple[Any, ...]:
        numbers = np.array(values.flatten(self.problem, values.check_design(self.problem, x)), np.float64)
        return numbers, picking.column_of(self.problem, best) or 0, limits_of(self.problem, at_most, at_least)

    def _after(self, count: int) -> "Result":
        """The result of the first `count` trials. Its model starts afresh, but its suspects are known."""
        if count >= len(self.trials):
            return self
        earlier = Result(self._engine, self.trials[:count], None, Status.OK)
        earlier.suspects = tuple(suspect for suspect in self.suspects if suspect[0] < count)
        return earlier

    def _columns(self, table: str) -> export.Columns:
        if _checks.option("table", table, ("trials", "front", "measured")) == "trials":
            return export.trial_columns(self.problem, self.trials)
        return summary.front_columns(self, predicted=table == "front")
