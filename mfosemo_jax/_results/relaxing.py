"""Which bounds and limits hold a design back.

One objective is made as good as the model allows near the design, with no other objective getting worse. That is done
once as the problem stands, and once with each bound or limit relaxed. The difference is what relaxing it gains.
The many small searches run at once, by sequential linear programming in a shrinking trust region.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _ranking
from mfosemo_jax._problem import Objective
from mfosemo_jax._results import findings
from mfosemo_jax._results.findings import Findings, Floats, Limits, intervals, limits_of
from mfosemo_jax._space import Axis, layout_of
from mfosemo_jax._space.linear import as_matrix

_SHARE = 0.1  # of a range or a limit, by which it is relaxed
_NEAR = 0.05  # of its range: an input this close to a bound may be held by it
_FEW_VALUES = 32  # an input with more steps than this moves as if it had none
_SAMPLES_PER_TERM, _SKETCH_RADII = 4, (0.05, 0.1, 0.2, 0.4)  # of the points that a sketch is fitted to
_SIDES = ("lower", "upper")
# Lengths are shares of an input's range. The radii add up to half of it, which is as far as a search can go.
RADII = 0.2 * 0.6 ** np.arange(10)
_DIFFERENCE = 0.01  # wide enough for float32's rounding not to show in a slope
PRECISION = 1e-3
_PENALTY = 100.0  # on a broken limit, against the loss


class Bottleneck(NamedTuple):
    """By how much `objective` could improve if the `side` of `name` moved from `value` to `relaxed`.

    Attributes:
        kind: "bound" for an input's, or "limit" for an output's or a linear constraint's.
        doubt: Half the width of the objective's 90% interval at the design that would gain so much.
    """

    name: str
    kind: str
    side: str
    value: float
    relaxed: float
    objective: str
    gain: float
    doubt: float


class Room(NamedTuple):
    """A design's loss, what it could gain with nothing relaxed, and the bottlenecks, the greatest gain first."""

    value: float
    gain: float
    bottlenecks: list[Bottleneck]


class _Case(NamedTuple):
    """The bounds [2, inputs + outputs + linear constraints] of some searches, and the designs that they start from."""

    design: int
    bounds: Floats
    starts: Floats
    relaxed: Bottleneck | None


def rooms(result: Findings, numbers: Floats, target: int, limits: Limits, most: float = math.inf) -> list[Room | None]:
    """The room for improving an objective of each design, or `None` where nothing near it keeps the limits.

    Designs after the first are left out once they would take more than `most` predictions.
    """
    question = _Question(result, target, limits)
    median, y = intervals(result, numbers)[1], findings.best_known(result, numbers)[1]
    effort = (2 * len(question.free) + 1) * (1 + len(RADII) * bool(question.free))
    cases: list[_Case] = []
    for row, design in enumerate(numbers):
        own = list(question.cases(row, design, y[row]))
        if (most := most - effort * sum(len(case.starts) for case in own)) < 0 and cases:
            break
        cases += own
    found: list[Room | None] = []
    for case, (loss, doubt, slope) in zip(cases, question.solved(cases, y - median), strict=True):
        noise = 3 * PRECISION * slope + 1e-12 * abs(loss)
        if case.relaxed is None:
            value, least = float(_ranking.losses(result.problem, y[case.design])[target]), loss
            gain = value - loss
            found.append(Room(value, gain if gain > noise else 0.0, []) if math.isfinite(loss) else None)
        elif (room := found[-1]) is not None:
            gain = least - loss if least - loss > noise else 0.0
            room.bottlenecks.append(case.relaxed._replace(gain=gain, doubt=doubt))
            room.bottlenecks.sort(key=lambda bottleneck: -bottleneck.gain)
    return found


class _Question:
    """A result, the objective to improve and the limits to keep."""

    def __init__(self, result: Findings, target: int, limits: Limits) -> None:
        self.result, self.target, self.limits = result, target, limits
        self.problem, self.layout = result.problem, layout_of(result.problem.space)
        self.axes = list(self.layout.axes.values())
        parents = {parent for each in self.layout.conditions.values() for parent in each}
        self.movable = [
            at
            for at, (name, axis) in enumerate(self.layout.axes.items())
            if axis.first < axis.last and name not in parents and self.layout.table is None
        ]
        self.free = [
            at for at in self.movable if not 0 < self.axes[at].count <= _FEW_VALUES and not self.axes[at].labels
        ]
        self.weights, self.sums = as_matrix(self.layout, self.problem.linear)
        seen = np.ma.masked_invalid([trial.y for trial in result.trials]).ptp(axis=0).filled(0)
        self.spans = [*seen, *np.abs(self.weights) @ (self.layout.gather("last") - self.layout.gather("first"))]

    def cases(self, row: int, design: Floats, y: Floats) -> Iterator[_Case]:
        """The problem as it stands, then with each of its limits relaxed, and each bound that the design is near."""
        problem, inputs = self.problem, len(self.axes)
        active = findings.active(problem, design[None])[0]
        sums = np.where(self.weights[:, ~active].any(axis=1), [[-np.inf], [np.inf]], self.sums.T)
        stated = np.hstack([[self.layout.gather("first"), self.layout.gather("last")], self.limits, sums])
        stated[:, inputs + self.target] = -np.inf, np.inf
        bounds = stated.copy()
        for index, objective in enumerate(problem.objectives):
            if index != self.target:
                own = bounds[:, inputs + index]
                own[:] = np.where(np.isinf(own), no_worse(objective, y[index]), own)
        movable = [at for at in self.movable if active[at]]
        yield _Case(row, bounds, self._starts(design, movable, bounds), None)
        names = [
            *self.layout.axes,
            *(output.name for output in problem.outputs),
            *(rule._sum() for rule in problem.linear),
        ]
        for at, side in np.argwhere(np.isfinite(stated.T) & (stated[0] < stated[1])[:, None]).tolist():
            value, outwards = float(stated[side, at]), 2 * side - 1
            if at >= inputs:
                sizes = [size for size in (abs(value), self.spans[at - inputs]) if size]
                relaxed = value + outwards * float(f"{_SHARE * min(sizes, default=1):.2g}")
            elif at in movable and not self.axes[at].labels and _is_near(self.axes[at], design[at], value):
                relaxed = _beyond(self.axes[at], value, outwards)
            else:
                continue
            if relaxed == value:
                continue
            wider, kind = bounds.copy(), "bound" if at < inputs else "limit"
            wider[side, at] = relaxed = float(f"{relaxed:.12g}")
            what = Bottleneck(names[at], kind, _SIDES[side], value, relaxed, problem.objectives[self.target].name, 0, 0)
            yield _Case(row, wider, self._starts(design, movable, wider), what)

    def _starts(self, design: Floats, movable: list[int], bounds: Floats) -> Floats:
        """The design, and those that differ from it by a few steps of one input or by one choice."""
        if self.layout.table is not None:
            return self.layout.table
        starts = [design]
        for at in sorted(set(movable) - set(self.free)):
            axis = self.axes[at]
            step, reach = axis.width / axis.count, axis.count if axis.labels else _steps(axis)
            for number in design[at] + step * np.r_[-reach:0, 1 : reach + 1]:
                if bounds[0, at] - step / 2 < number < bounds[1, at] + step / 2:
                    starts.append(np.where(np.arange(len(design)) == at, number, design))
        return np.array(starts)

    def moved(self, starts: Floats, points: Floats) -> Floats:
        """The designs at points [..., searches, free inputs], which count from the starts in shares of the ranges."""
        numbers = np.broadcast_to(starts, (*points.shape[:-1], len(self.axes))).copy()
        moves, log = points * self.layout.gather("width")[self.free], self.layout.gather("log")[self.free]
        numbers[..., self.free] = starts[:, self.free] * np.exp(moves * log) + moves * ~log
        return numbers

    def reach(self, starts: Floats, bounds: Floats) -> Floats:
        """The least and the greatest point of each search, from its bounds [searches, 2, inputs and more]."""
        ends = np.stack([bounds[:, 0, self.free], bounds[:, 1, self.free], starts[:, self.free]])
        np.log(ends, out=ends, where=self.layout.gather("log")[self.free])
        return (ends[:2] - ends[2]) / self.layout.gather("width")[self.free]

    def solved(self, cases: list[_Case], shifts: Floats) -> Iterator[tuple[float, float, float]]:
        """Each case's least loss, the doubt about it, and how much the loss changes over an input's range."""
        owner = np.repeat(np.arange(len(cases)), [len(case.starts) for case in cases])
        starts = np.concatenate([case.starts for case in cases])
        bounds = np.array([case.bounds for case in cases])[owner]
        shift, inputs = shifts[[case.design for case in cases]][owner], len(self.axes)
        sign = np.full(len(starts), _ranking.signs(self.problem)[self.target])
        if (goal := self.problem.objectives[self.target].target) is not None:
            # The distance has a kink at the target, so each search stays on the side that it starts from.
            above = (intervals(self.result, starts)[1] + shift)[:, self.target] > goal
            sign, bounds[np.arange(len(starts)), 1 - above, inputs + self.target] = 2.0 * above - 1, goal

        def numbers_at(points: Floats) -> Floats:
            return self.moved(starts, points)

        def evaluate(points: Floats) -> Floats:
            y = intervals(self.result, numbers := numbers_at(points))[1] + shift
            return np.concatenate(
                [sign[:, None] * (y[..., [self.target]] - (goal or 0)), y, numbers @ self.weights.T], axis=-1
            )

        def admitted(points: Floats) -> NDArray[np.bool_]:
            return self.result._engine.admits(numbers_at(points))

        least, most = self.reach(starts, bounds)
        lower, upper = np.insert(bounds[..., inputs:], 0, [-np.inf, np.inf], axis=2).swapaxes(0, 1)  # the loss is free
        loss, best, slope = improved(Searches(least, most, lower, upper), evaluate, admitted)
        order = np.lexsort([loss, owner])
        winners = order[np.searchsorted(owner[order], np.arange(len(cases)))]
        low, _, high = intervals(self.result, numbers_at(best)[winners])[..., self.target]
        return zip(loss[winners].tolist(), ((high - low) / 2).tolist(), slope[winners].tolist(), strict=True)


def no_worse(objective: Objective, value: float) -> tuple[float, float]:
    """The least and the greatest value of an objective that is as good as this one."""
    if objective.target is not None:
        return min(value, 2 * objective.target - value), max(value, 2 * objective.target - value)
    return (value, math.inf) if objective.maximize else (-math.inf, value)


def sketches(result: Findings, numbers: Floats, most: float) -> Iterator[dict[str, Any]]:
    """For each design, what the page needs to work out its room under other limits, where it has no model.

    Around each start, every output, linear sum and output's doubt is a polynomial in the free inputs, or the
    exponential of one if that fits better. Its terms are the inputs, their products in pairs, and their cubes.
    Designs after the first are left out once they would take more than `most` predictions.
    """
    from scipy.stats import qmc  # slow to import

    question = _Question(result, 0, limits_of(result.problem))
    count, y = len(question.free), findings.best_known(result, numbers)[1]
    first, second = np.triu_indices(count)
    size = _SAMPLES_PER_TERM * (2 * count + len(first))
    cloud = (2 * qmc.Halton(max(count, 1), seed=0).random(size)[:, :count] - 1) * np.resize(_SKETCH_RADII, (size, 1))

    def sketch(case: _Case, shift: Floats) -> dict[str, Any]:
        starts, bounds = case.starts.copy(), case.bounds.copy()
        if (what := case.relaxed) and (at := list(question.layout.axes).index(what.name)) in question.free:
            # The model may have a kink at a bound, so this fit has only what lies beyond it.
            starts[:, at] = bounds[1 - _SIDES.index(what.side), at] = what.value
        reach = question.reach(starts[:1], bounds[None])[:, 0]
        points = np.vstack([np.zeros(count), np.clip(cloud, *reach)])
        near = question.moved(starts, np.repeat(points[:, None], len(starts), axis=1))
        lower, median, upper = intervals(result, near)
        found = np.dstack([median + shift, near @ question.weights.T, (upper - lower) / 2])
        terms = np.hstack([points, points[:, first] * points[:, second], points**3])
        curves, logs = _polynomials(terms, found.reshape(1 + size, -1))
        curves = np.char.mod("%.6g", curves).astype(float)  # which halves their room on the page
        fits = {"curves": curves.T.reshape(*found.shape[1:], len(curves)), "logs": logs.reshape(len(starts), -1)}
        return {"relaxed": what and what._asdict(), "reach": reach, "values": found[0], **fits}

    for row, (design, shift) in enumerate(zip(numbers, y - intervals(result, numbers)[1], strict=True)):
        cases = [
            case for case in question.cases(row, design, y[row]) if not case.relaxed or case.relaxed.kind == "bound"
        ]
        if (most := most - sum(len(case.starts) for case in cases) * (1 + size)) < 0 and row:
            return
        sums = cases[0].bounds[:, len(design) + len(shift) :].T
        yield {"cases": [sketch(case, shift) for case in cases], "sums": sums, "spans": question.spans}


def _polynomials(terms: Floats, y: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """How each column of `y` changes from its first row, and whether that is the change of its logarithm."""
    weights = 1 / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), _DIFFERENCE)  # near points count most
    with np.errstate(all="ignore"):
        changes = np.nan_to_num([y - y[0], np.log(y / y[0])], posinf=0, neginf=0)
        plain, logged = np.linalg.pinv(weights * terms) @ (weights * changes)
        errors = np.linalg.norm(weights * ([y[0] + terms @ plain, y[0] * np.exp(terms @ logged)] - y), axis=1)
    return np.where(logs := errors[1] < errors[0], logged, plain), logs


def _steps(axis: Axis) -> int:
    return max(1, round(_SHARE * axis.count))


def _is_near(axis: Axis, number: Any, bound: float) -> bool:
    return bool(np.ptp(axis.encode(np.array([number, bound]), np.float64, np)) <= _NEAR)


def _beyond(axis: Axis, bound: float, outwards: int) -> float:
    """A bound moved outwards, but never to 0 or across it, since a size or a count seldom makes sense beyond."""
    if axis.log:
        return bound * math.exp(outwards * _SHARE * axis.width)
    room = abs(bound) * (1 - 1e-9) if outwards * bound <= 0 else math.inf
    if axis.count:
        step = axis.width / axis.count
        return bound + outwards * step * math.floor(min(_steps(axis), room / step))
    return bound + outwards * _SHARE * axis.width if _SHARE * axis.width < room else bound / 2


class Searches(NamedTuple):
    """Each row minimises the first of some values, and keeps the others from `lower` to `upper`.

    Attributes:
        least, most: How far each coordinate may move from 0, where the search starts.
    """

    least: Floats
    most: Floats
    lower: Floats
    upper: Floats


def improved(
    searches: Searches, evaluate: Callable[[Floats], Floats], admits: Callable[[Floats], NDArray[np.bool_]]
) -> tuple[Floats, Floats, Floats]:
    """Each search's least loss within the limits (infinite if it found none), where that is, and the loss's slope.

    `evaluate` takes points [k, searches, coordinates] to values [k, searches, values]. A step to a point that `admits`
    refuses is not taken.
    """
    least, most, lower, upper = searches
    point, count = np.clip(0, least, most), least.shape[1]
    loss, best = np.full(len(point), np.inf), point.copy()
    stencil = _DIFFERENCE * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)])
    for radius in [*RADII, 0] if count else [0]:
        values, above, below = np.split(evaluate(point + stencil[:, None]), [1, 1 + count])
        values, slopes = values[0], (above - below).transpose(1, 2, 0) / (2 * _DIFFERENCE)
        slopes[~np.isfinite(slopes)] = 0  # a warp may overflow far from the data
        size = np.abs(slopes).max(axis=2, initial=0)
        slack = PRECISION * size + 1e-12 * np.abs(values)
        within = np.all((lower - slack <= values) & (values <= upper + slack), axis=1) & admits(point)
        better = within & (values[:, 0] < loss)
        loss[better], best[better] = values[better, 0], point[better]
        if radius:
            unit, box = np.where(size > 0, size, np.inf), np.clip([least - point, most - point], -radius, radius)
            with np.errstate(invalid="ignore"):  # a value that no step can change has nothing to say
                moved = point + _step(slopes / unit[..., None], (lower - values) / unit, (upper - values) / unit, box)
            point = np.where(admits(moved)[:, None], moved, point)
    return loss, best, size[:, 0]


def _step(slopes: Floats, lower: Floats, upper: Floats, box: Floats) -> Floats:
    """The best step of every search's linear model. They are the blocks of one program, whose limits may bend."""
    from scipy import optimize, sparse  # slow to import

    (searches, _, count), room = slopes.shape, np.concatenate([upper, -lower], axis=1)
    search, limit = np.nonzero(room < count * RADII[0])  # no step reaches the others
    weights, rows = np.concatenate([slopes, -slopes], axis=1)[search, limit], np.arange(len(search))
    places = (rows.repeat(count), (search[:, None] * count + np.arange(count)).ravel())
    moves = sparse.coo_array((weights.ravel(), places), (len(rows), searches * count))
    found = optimize.linprog(
        np.concatenate([slopes[:, 0].ravel(), np.full(len(rows), _PENALTY)]),
        sparse.hstack([moves, -sparse.identity(len(rows))]),
        np.maximum(room[search, limit], -count),
        bounds=np.concatenate([box.reshape(2, -1).T, np.tile([0, np.inf], (len(rows), 1))]),
    )
    return found.x[: searches * count].reshape(searches, count)
