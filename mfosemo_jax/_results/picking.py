"""From a front to one design."""

import dataclasses
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem
from mfosemo_jax._results import designs, noise, scatter
from mfosemo_jax._results.findings import Findings, Floats, signs
from mfosemo_jax._results.limits import Limits, limits_of
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values, wording

if TYPE_CHECKING:
    from mfosemo_jax._optimizer.state import Front

_MOST_JUDGED = 128  # predicted designs of one front whose yields are worked out


@dataclasses.dataclass(frozen=True, eq=False)
class Pick:
    """One design of a front.

    Attributes:
        x: Its inputs, in the form of `Trial.x`.
        y: Each objective and constraint by name, at the top fidelity.
        measured: Whether the design was measured. If not, and for a noisy output, `y` is the model's estimate.
        std: The standard deviation of each estimate, or 0 for a value that was measured without noise.
        feasibility: The chance that the design keeps its constraints, or 1 if they were measured without noise.
        trials: The ids of the trials that measured it.
        expected_yield: The share of parts, made with the inputs' tolerances, that keep the constraints and the limits
            of this pick. This and the next two are `None` if no input has a tolerance.
        yield_interval: That share at the two ends of the model's 90% intervals.
        spread: The standard deviation of each output among those parts.
    """

    x: Any
    y: dict[str, float]
    measured: bool
    std: dict[str, float]
    feasibility: float
    trials: tuple[int, ...]
    expected_yield: float | None = None
    yield_interval: tuple[float, float] | None = None
    spread: dict[str, float] | None = None


class _Offer(NamedTuple):
    """Designs to choose from, with every output."""

    numbers: Floats
    y: Floats
    std: Floats
    feasibility: Floats

    def rows(self, which: Any) -> "_Offer":
        return _Offer(*(table[which] for table in self))


def column_of(problem: Problem, best: str | None) -> int | None:
    """Where the objective of this name stands."""
    names = [objective.name for objective in problem.objectives]
    return None if best is None else names.index(_checks.option("objective", best, names))


def pick(result: Findings, column: int | None, limits: Limits, predicted: bool, least_yield: float | None) -> Pick:
    """See `Result.pick`."""
    problem = result.problem
    if least_yield is not None:
        if not 0 < (least_yield := _checks.number("least_yield", least_yield)) <= scatter.HIGHEST_YIELD:
            raise ValueError(
                f"The least yield is a share, such as 0.99. It must be above 0 and at most {scatter.HIGHEST_YIELD}, "
                f"not {least_yield:g}."
            )
        scatter.check_tolerances(problem)
    if not any(map(values.has_values, result.trials)):
        raise ValueError("There is nothing to pick: nothing has been measured.")
    seen: list[Floats] = []
    highest: list[float] = []
    for measured in (False,) if _checks.flag("predicted", predicted) else (True, False):
        fit = []
        for offer in [_measured(result)] if measured else _predicted(result, limits, least_yield):
            if not (measured or predicted):  # what was measured outside the limits does not get in by a prediction
                offer = offer.rows(np.isnan(designs.measured_at(result, offer.numbers)[0]).any(axis=1))
            seen.append(offer.y)
            offer = offer.rows(limits.kept(offer.y).all(axis=1))
            if least_yield is not None:
                offer = offer if measured else offer.rows(designs.far_apart(offer.y, _MOST_JUDGED))
                shares = scatter.yields(result, offer.numbers, limits).expected
                offer, highest = offer.rows(shares >= least_yield), [*highest, *shares]
            fit.append(offer)
        offer = _Offer(*map(np.concatenate, zip(*fit, strict=True)))
        if len(offer.y):
            offer = offer.rows(_unbeaten(problem, offer.y))
            return _picked(result, offer.rows([best_row(problem, offer.y, column)]), measured, limits)
    if highest:
        raise ValueError(
            f"No design within these limits has a yield of {100 * (least_yield or 0):.6g}%. The highest is "
            f"{100 * scatter.rounded_down(np.max(highest)):g}%. Loosen a limit, tighten a tolerance, or spend more, "
            "which lessens the model's doubt."
        )
    raise ValueError(_out_of_reach(problem, np.concatenate(seen), limits))


def best_row(problem: Problem, y: Floats, column: int | None) -> int:
    """The row that is best in one objective or, with `None`, whose worst shortfall is least.

    A shortfall is the distance from an objective's best value, as a share of its range among the rows, so units do not
    matter. Rows beyond the problem's reference point are of no interest to a compromise, unless there are no others.
    """
    sign = signs(problem)
    loss, rows = sign * y[:, : len(sign)], np.arange(len(y))
    if column is None and problem.reference is not None:
        inside = (loss < sign * problem.reference).all(axis=1)
        rows = rows[inside] if inside.any() else rows
    span = np.ptp(loss[rows], axis=0)
    shortfall = (loss[rows] - loss[rows].min(axis=0)) / np.where(span > 0, span, 1.0)
    first = shortfall.max(axis=1) if column is None else loss[rows, column]
    return int(rows[np.lexsort([loss[rows, 0], shortfall.sum(axis=1), first])[0]])


def _unbeaten(problem: Problem, y: Floats) -> NDArray[np.bool_]:
    import moocore  # slow to import

    loss = signs(problem) * y[:, : len(problem.objectives)]
    return moocore.is_nondominated(np.pad(loss, [(0, 0), (0, int(loss.shape[1] == 1))]), keep_weakly=True)


def _measured(result: Findings) -> _Offer:
    """Every feasible design that was measured. One that is off the front may be the best with a margin."""
    from mfosemo_jax._host.measured import in_space  # loads JAX

    numbers = np.array([each.numbers for each in result._measurements.values()], float)
    numbers = numbers.reshape(-1, len(result.problem.space.names))
    offer = _Offer(numbers, *noise.estimates(result, numbers, designs.measured_at(result, numbers)[0]))
    feasible = (np.isfinite(offer.y) & limits_of(result.problem).kept(offer.y)).all(axis=1)
    return offer.rows(feasible & in_space(result._engine.setup, numbers))


def _predicted(result: Findings, limits: Limits, least_yield: float | None) -> Iterator[_Offer]:
    """The predicted front within the limits on the constraints, then the fronts that leave room for the scatter.

    A front that sits on a constraint has no design with a margin, so each is searched for anew.
    """
    problem, count = result.problem, len(result.problem.objectives)

    def front_within(room: Floats) -> "Front":
        each = zip(problem.constraints, (limits.lower + room)[count:], (limits.upper - room)[count:], strict=True)
        bounded = [
            dataclasses.replace(constraint, lower=low if low > -np.inf else None, upper=high if high < np.inf else None)
            for constraint, low, high in each
        ]
        return result.front if bounded == list(problem.constraints) else result._model.front(bounded)

    yield (first := _offer(result, front_within(np.zeros(len(problem.outputs)))))
    if least_yield is not None and least_yield > 0.5 and problem.constraints and len(first.y):
        spread = scatter.yields(result, first.numbers[designs.far_apart(first.y, 16)], limits).spread
        for deviation in (np.median(spread, axis=0), spread.max(axis=0), 2 * spread.max(axis=0)):
            room = NormalDist().inv_cdf(least_yield) * deviation
            if np.all((limits.lower + room < limits.upper - room)[count:]):
                yield _offer(result, front_within(room))


def _offer(result: Findings, front: "Front") -> _Offer:
    numbers, mean, std = designs.matrix(result.problem, front.x), np.asarray(front.mean), np.asarray(front.std)
    if result.problem.constraints:
        more = result._model.predict(layout_of(result.problem.space).from_matrix(numbers), None)
        mean, std = (np.hstack([own, rest[:, own.shape[1] :]]) for own, rest in zip((mean, std), more, strict=True))
    return _Offer(numbers, mean, std, np.asarray(front.feasibility))


def _by_name(problem: Problem, y: Floats) -> dict[str, float]:
    return dict(zip((output.name for output in problem.outputs), y.tolist(), strict=True))


def when_made(result: Findings, numbers: Floats, limits: Limits) -> dict[str, Any]:
    """The fields of `Pick` that are about scatter, for a matrix of one design."""
    if not scatter.has_tolerances(result.problem):
        return dict.fromkeys(("expected_yield", "yield_interval", "spread"))
    found = scatter.yields(result, numbers, limits)
    return {
        "expected_yield": found.expected.item(),
        "yield_interval": (found.lower.item(), found.upper.item()),
        "spread": _by_name(result.problem, found.spread[0]),
    }


def _picked(result: Findings, offer: _Offer, measured: bool, limits: Limits) -> Pick:
    problem = result.problem
    x = values.unflatten(problem, designs.typed(problem, offer.numbers[0]))
    y, std = _by_name(problem, offer.y[0]), _by_name(problem, offer.std[0])
    trials = designs.measured_at(result, offer.numbers)[1][0] if measured else ()
    return Pick(x, y, measured, std, offer.feasibility.item(), trials, **when_made(result, offer.numbers, limits))


def _out_of_reach(problem: Problem, y: Floats, limits: Limits) -> str:
    if not len(y):
        return "There is nothing to pick: no design is known to be feasible, or likely to be. Spend more first."
    y = y[_unbeaten(problem, y)]
    ranges = [
        f"{wording.printable(output.name)} runs from {column.min():.6g} to {column.max():.6g}"
        for output, column, limited in zip(problem.outputs, y.T, limits.limited, strict=True)
        if limited
    ]
    return f"No design of the front is within all of these limits. On the front, {' and '.join(ranges)}."
