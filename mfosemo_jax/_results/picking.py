"""From a front to one design, and what the scatter of manufacture does to it."""

import dataclasses
import itertools
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _ranking
from mfosemo_jax._problem import Problem
from mfosemo_jax._results import findings
from mfosemo_jax._results.findings import INTERVAL, Findings, Floats, Limits, Offer, intervals
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values, wording

if TYPE_CHECKING:
    from mfosemo_jax._optimizer.state import Front

_PARTS = 1024
_MOVED = 2  # tolerances, by which the runs for a yield move an input each way
HIGHEST_YIELD = 0.999  # so many parts cannot tell a higher one from it
DEVIATIONS = NormalDist().inv_cdf(INTERVAL[-1])
_MOST_JUDGED = 128  # predicted designs of one front whose yields are worked out


class Yields(NamedTuple):
    """A row for each design, which is NaN where the design has `yield_runs`.

    Attributes:
        expected: The share of parts that keep every limit, averaged over the model's doubt.
        lower, upper: That share if every output lies at the worse, or at the better, end of its 90% interval.
        each: The expected share that keeps each output's limits.
        spread: Each output's standard deviation among the parts.
    """

    expected: Floats
    lower: Floats
    upper: Floats
    each: Floats
    spread: Floats


def has_tolerances(problem: Problem) -> bool:
    """Whether any input scatters."""
    return bool(layout_of(problem.space).gather("scatter").any())


def check_tolerances(problem: Problem) -> None:
    """Refuse a question about scatter where there is none."""
    if not has_tolerances(problem):
        raise ValueError(
            "A yield needs the scatter of manufacture, but no input has a tolerance. Give one as a standard deviation, "
            "as in Real(5, 12, tolerance=0.2), or tolerance = 0.2 in a problem file."
        )


def rounded_down(shares: Any) -> Any:
    """Yields as they are shown: none is said to reach a figure that it misses, or one that the parts cannot tell."""
    return np.minimum(np.floor(1000 * shares + 1e-9) / 1000, HIGHEST_YIELD)


def unseen_inputs(result: Findings, numbers: Floats) -> NDArray[np.bool_]:
    """For each design, the inputs that scatter in it, but whose effect the results cannot show."""
    return result._unseen & findings.active(result.problem, numbers)


def _scattered(problem: Problem, design: Floats, normal: Floats) -> Floats:
    """The parts that lie so many deviations from a design."""
    tolerances, log = (layout_of(problem.space).gather(name) for name in ("scatter", "log"))
    parts = design + tolerances * normal
    # A logarithmic input must stay positive, so it is log-normal with the same mean and deviation.
    variance = np.log1p((tolerances[log] / design[log]) ** 2)
    parts[:, log] = design[log] * np.exp(np.sqrt(variance) * normal[:, log] - variance / 2)
    return parts


def yield_runs(result: Findings, design: Floats) -> list[Any]:
    """See `Result.yield_runs`. The design itself is one of them, unless it has been measured."""
    problem, unseen = result.problem, unseen_inputs(result, design[None])[0]
    moves = _MOVED * np.kron(np.eye(len(design))[unseen], [[-1], [1]])
    runs = list(np.where(moves != 0, _scattered(problem, design, moves), design))
    if runs and np.isnan(findings.measured_at(result, design[None])[0]).any():
        runs.append(design)
    return [values.unflatten(problem, findings.typed(problem, run)) for run in runs]


def why_no_yield(result: Findings, design: Floats) -> list[str]:
    """The runs that a design's yield waits for, in sentences."""
    axes, unseen = layout_of(result.problem.space).axes, unseen_inputs(result, design[None])[0]
    names = ", ".join(itertools.compress(axes, unseen))
    runs = [
        ", ".join(f"{name}={axes[name].text(value)}" for name, value in x.items()) for x in yield_runs(result, design)
    ]
    return [
        f"There is no yield yet: the results cannot show what scatter in {names} does. Evaluate these designs at the "
        "top fidelity first:",
        *runs,
        "Give their results to Study.observe, or have mfosemo pick or predict write them with --yield-runs FILE, fill "
        "that table in, and give it to mfosemo import.",
    ]


def made_parts(result: Findings, numbers: Floats) -> Iterator[Floats]:
    """For each design, the medians of its parts and the widths of their 90% intervals below and above those.

    That is [3, parts, outputs], or NaN if it has `yield_runs`. A part has the design's best known values, plus the
    change that the model predicts. The same parts are drawn around each design, so that their yields compare fairly.
    """
    from scipy.special import ndtri  # slow to import
    from scipy.stats import qmc

    check_tolerances(result.problem)
    varies = layout_of(result.problem.space).gather("scatter") > 0
    normal = np.zeros((_PARTS, len(varies)))
    normal[:, varies] = ndtri(qmc.Sobol(varies.sum(), scramble=False).random(_PARTS) + 0.5 / _PARTS)
    centres, known = intervals(result, numbers).swapaxes(0, 1), findings.best_known(result, numbers).swapaxes(0, 1)
    for design, centre, own, unseen in zip(numbers, centres, known, unseen_inputs(result, numbers), strict=True):
        parts = intervals(result, _scattered(result.problem, design, normal))
        # The doubt about the change is that which a part has beyond the design's. Two roots keep the squares finite.
        wide, narrow = np.abs(parts[::2] - parts[1]), np.abs(centre[::2] - centre[1])[:, None]
        added = np.sqrt(np.maximum(wide - narrow, 0)) * np.sqrt(wide + narrow)
        found = np.stack([own[1] + (parts[1] - centre[1]), *np.hypot((own[::2] - own[1])[:, None], added)])
        yield found * (np.nan if unseen.any() else 1)


def spread_of(parts: Floats) -> Floats:
    """Each output's standard deviation among one design's `made_parts`, with the doubt about how they differ."""
    change, widths = parts[0] - parts[0, 0], parts[1:]
    unit = np.maximum(np.abs([change, *widths]).max(axis=(0, 1)), np.finfo(float).tiny)  # keeps the squares finite
    added = (widths / unit) ** 2 - (widths.min(axis=1, keepdims=True) / unit) ** 2
    return unit * np.sqrt((change / unit).var(axis=0) + added.mean(axis=(0, 1)) / DEVIATIONS**2)


def yields(result: Findings, numbers: Floats, limits: Limits) -> Yields:
    """The yields of some designs."""
    rows = [[*_judged(parts, limits), *spread_of(parts)] for parts in made_parts(result, numbers)]
    table = np.reshape(rows, (len(numbers), 3 + 2 * len(result.problem.outputs)))
    return Yields(table[:, 0], table[:, 1], table[:, 2], *np.split(table[:, 3:], 2, axis=1))


def _judged(parts: Floats, limits: Limits) -> list[float]:
    """The shares of one row of `Yields`. The page's `yieldOf` does the same."""
    from scipy.special import ndtr

    def deviations(gap: Floats, width: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where((gap == 0) & (width == 0), np.inf, DEVIATIONS * gap / width)  # on a limit is within it

    # A warp skews the prediction, so each side of the median has its own width.
    median, below, above = parts
    under = deviations(limits.upper - median, np.where(limits.upper > median, above, below))
    over = deviations(median - limits.lower, np.where(limits.lower < median, below, above))
    each, room = np.maximum(ndtr(under) + ndtr(over) - 1, 0), np.minimum(under, over).min(axis=1)
    expected = each.prod(axis=1).mean()
    lower, upper = np.minimum(expected, np.mean(room >= DEVIATIONS)), np.maximum(expected, np.mean(room >= -DEVIATIONS))
    return [expected, lower, upper, *each.mean(axis=0)]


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
            of this pick. This and the next two are `None` if no input has a tolerance, and until the design's
            `Result.yield_runs` are in the study.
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


def column_of(problem: Problem, best: str | None) -> int | None:
    """Where the objective of this name stands."""
    names = [objective.name for objective in problem.objectives]
    return None if best is None else names.index(_checks.option("objective", best, names))


def pick(result: Findings, column: int | None, limits: Limits, predicted: bool, least_yield: float | None) -> Pick:
    """See `Result.pick`."""
    problem = result.problem
    if least_yield is not None:
        if not 0 < (least_yield := _checks.number("least_yield", least_yield)) <= HIGHEST_YIELD:
            raise ValueError(
                f"The least yield is a share, such as 0.99. It must be above 0 and at most {HIGHEST_YIELD}, "
                f"not {least_yield:g}."
            )
        check_tolerances(problem)
    if not any(map(values.has_values, result.trials)):
        raise ValueError("There is nothing to pick: nothing has been measured.")
    seen: list[Floats] = []
    waiting: list[Offer] = []
    highest: list[float] = []
    for measured in (False,) if _checks.flag("predicted", predicted) else (True, False):
        fit = []
        # A measured design that is off the front may be the best with a margin.
        for offer in [result._feasible()] if measured else _predicted(result, limits, least_yield):
            if not (measured or predicted):  # what was measured outside the limits does not get in by a prediction
                offer = offer.rows(np.isnan(findings.measured_at(result, offer.numbers)[0]).any(axis=1))
            seen.append(offer.y)
            offer = offer.rows(limits.kept(offer.y).all(axis=1))
            if least_yield is not None:
                offer = offer if measured else offer.rows(findings.far_apart(offer.y, _MOST_JUDGED))
                shares = yields(result, offer.numbers, limits).expected
                waiting.append(offer.rows(np.isnan(shares)))
                offer, highest = offer.rows(shares >= least_yield), [*highest, *shares]
            fit.append(offer)
        # A design without a yield may be the answer, so none is given in its place.
        offer = Offer(*map(np.concatenate, zip(*fit, *waiting, strict=True)))
        if len(offer.y):
            offer = offer.rows([best_row(problem, offer.y, column)])
            if least_yield is not None and unseen_inputs(result, offer.numbers).any():
                raise ValueError("\n".join(map(wording.printable, why_no_yield(result, offer.numbers[0]))))
            return _picked(result, offer, measured, limits)
    if highest:
        raise ValueError(
            f"No design within these limits has a yield of {100 * (least_yield or 0):.6g}%. The highest is "
            f"{100 * rounded_down(np.max(highest)):g}%. Loosen a limit, tighten a tolerance, or spend more, "
            "which lessens the model's doubt."
        )
    raise ValueError(_out_of_reach(problem, np.concatenate(seen), limits))


def best_row(problem: Problem, y: Floats, column: int | None) -> int:
    """The row of the front of `y` that is best in one objective or, with `None`, whose worst shortfall is least.

    A shortfall is the distance from an objective's best value, as a share of its range on that front, so units do not
    matter. Rows beyond the problem's reference point are of no interest to a compromise, unless there are no others.
    """
    loss, rows = _ranking.losses(problem, y), np.flatnonzero(_ranking.ranks(problem, y) == 0)
    if column is None and problem.reference is not None:
        inside = (loss[rows] < _ranking.signs(problem) * problem.reference).all(axis=1)
        rows = rows[inside] if inside.any() else rows
    span = np.ptp(loss[rows], axis=0)
    shortfall = (loss[rows] - loss[rows].min(axis=0)) / np.where(span > 0, span, 1.0)
    first = shortfall.max(axis=1) if column is None else loss[rows, column]
    return int(rows[np.lexsort([loss[rows, 0], shortfall.sum(axis=1), first])[0]])


def _predicted(result: Findings, limits: Limits, least_yield: float | None) -> Iterator[Offer]:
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
        spread = yields(result, first.numbers[findings.far_apart(first.y, 16)], limits).spread
        spread = spread[np.isfinite(spread).all(axis=1)]
        for deviation in (np.median(spread, axis=0), spread.max(axis=0), 2 * spread.max(axis=0)) if len(spread) else ():
            room = NormalDist().inv_cdf(least_yield) * deviation
            if np.all((limits.lower + room < limits.upper - room)[count:]):
                yield _offer(result, front_within(room))


def _offer(result: Findings, front: "Front") -> Offer:
    numbers, mean, std = findings.matrix(result.problem, front.x), np.asarray(front.mean), np.asarray(front.std)
    if result.problem.constraints:
        more = result._model.predict(layout_of(result.problem.space).from_matrix(numbers), None)
        mean, std = (np.hstack([own, rest[:, own.shape[1] :]]) for own, rest in zip((mean, std), more, strict=True))
    return Offer(numbers, mean, std, np.asarray(front.feasibility))


def _by_name(problem: Problem, y: Floats) -> dict[str, float]:
    return dict(zip((output.name for output in problem.outputs), y.tolist(), strict=True))


def when_made(result: Findings, numbers: Floats, limits: Limits) -> dict[str, Any]:
    """The fields of `Pick` that are about scatter, for a matrix of one design."""
    if not has_tolerances(result.problem) or unseen_inputs(result, numbers).any():
        return dict.fromkeys(("expected_yield", "yield_interval", "spread"))
    found = yields(result, numbers, limits)
    return {
        "expected_yield": found.expected.item(),
        "yield_interval": (found.lower.item(), found.upper.item()),
        "spread": _by_name(result.problem, found.spread[0]),
    }


def _picked(result: Findings, offer: Offer, measured: bool, limits: Limits) -> Pick:
    problem = result.problem
    x = values.unflatten(problem, findings.typed(problem, offer.numbers[0]))
    y, std = _by_name(problem, offer.y[0]), _by_name(problem, offer.std[0])
    trials = findings.measured_at(result, offer.numbers)[1][0] if measured else ()
    return Pick(x, y, measured, std, offer.feasibility.item(), trials, **when_made(result, offer.numbers, limits))


def _out_of_reach(problem: Problem, y: Floats, limits: Limits) -> str:
    if not len(y):
        return "There is nothing to pick: no design is known to be feasible, or likely to be. Spend more first."
    y = y[_ranking.ranks(problem, y) == 0]
    ranges = [
        f"{wording.printable(output.name)} runs from {column.min():.6g} to {column.max():.6g}"
        for output, column, limited in zip(problem.outputs, y.T, limits.limited, strict=True)
        if limited
    ]
    return f"No design of the front is within all of these limits. On the front, {' and '.join(ranges)}."
