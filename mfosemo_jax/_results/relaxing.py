"""Which bounds and limits hold a design back.

One objective is made as good as the model allows near the design, with no other objective getting worse. That is done
once as the problem stands, and once with each bound or limit relaxed. The difference is what relaxing it gains.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._results import designs, improving
from mfosemo_jax._results.findings import Findings, Floats, signs
from mfosemo_jax._results.limits import Limits
from mfosemo_jax._space import Axis, layout_of

_SHARE = 0.1  # of a range or a limit, by which it is relaxed
_NEAR = 0.05  # of its range: an input this close to a bound may be held by it
_FEW_VALUES = 32  # an input with more steps than this moves as if it had none
_SIDES = ("lower", "upper")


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
    """A design's objective, what it could gain with nothing relaxed, and the bottlenecks, the greatest gain first."""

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
    median, y = result._nearby(numbers)[1], designs.best_known(result, numbers)[1]
    effort = (2 * len(question.free) + 1) * (1 + len(improving.RADII) * bool(question.free))
    cases: list[_Case] = []
    for row, design in enumerate(numbers):
        own = list(question.cases(row, design, y[row]))
        if (most := most - effort * sum(len(case.starts) for case in own)) < 0 and cases:
            break
        cases += own
    found: list[Room | None] = []
    for case, (loss, doubt, slope) in zip(cases, question.solved(cases, y - median), strict=True):
        noise = 3 * improving.PRECISION * slope + 1e-12 * abs(loss)
        if case.relaxed is None:
            value, least = float(y[case.design, target]), loss
            gain = question.sign * value - loss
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
        self.sign, self.axes = signs(self.problem)[target], list(self.layout.axes.values())
        parents = {parent for each in self.layout.conditions.values() for parent in each}
        self.movable = [
            at
            for at, (name, axis) in enumerate(self.layout.axes.items())
            if axis.first < axis.last and name not in parents and self.layout.table is None
        ]
        self.free = [
            at for at in self.movable if not 0 < self.axes[at].count <= _FEW_VALUES and not self.axes[at].labels
        ]
        weights = [[rule.coefficients.get(name, 0.0) for name in self.layout.axes] for rule in self.problem.linear]
        self.weights = np.reshape(weights, (-1, len(self.axes)))
        seen = np.ma.masked_invalid([trial.y for trial in result.trials]).ptp(axis=0).filled(0)
        self.spans = [*seen, *np.abs(self.weights) @ (self.layout.gather("last") - self.layout.gather("first"))]

    def cases(self, row: int, design: Floats, y: Floats) -> Iterator[_Case]:
        """The problem as it stands, then with each of its limits relaxed, and each bound that the design is near."""
        problem, inputs = self.problem, len(self.axes)
        active = np.array([number is not None for number in designs.key(problem, design)])
        sums = np.array([(rule.lower, rule.upper) for rule in problem.linear], float).reshape(-1, 2).T
        sums = np.where(np.isnan(sums) | self.weights[:, ~active].any(axis=1), [[-np.inf], [np.inf]], sums)
        stated = np.hstack([[self.layout.gather("first"), self.layout.gather("last")], self.limits, sums])
        stated[:, inputs + self.target] = -np.inf, np.inf
        bounds = stated.copy()
        for index, objective in enumerate(problem.objectives):
            if index != self.target and np.isinf(bounds[worse := int(not objective.maximize), inputs + index]):
                bounds[worse, inputs + index] = y[index]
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

    def solved(self, cases: list[_Case], shifts: Floats) -> Iterator[tuple[float, float, float]]:
        """Each case's least loss, the doubt about it, and how much the loss changes over an input's range."""
        from mfosemo_jax._host.measured import admits  # loads JAX

        owner = np.repeat(np.arange(len(cases)), [len(case.starts) for case in cases])
        starts = np.concatenate([case.starts for case in cases])
        bounds = np.array([case.bounds for case in cases])[owner]
        shift, free, inputs = shifts[[case.design for case in cases]][owner], self.free, len(self.axes)
        width, log = self.layout.gather("width")[free], self.layout.gather("log")[free]

        def scaled(numbers: Floats) -> Floats:
            return np.log(numbers[..., free], out=numbers[..., free], where=log) / width

        def numbers_at(points: Floats) -> Floats:
            numbers, moves = np.broadcast_to(starts, (*points.shape[:-1], inputs)).copy(), points * width
            numbers[..., free] = starts[:, free] * np.exp(moves * log) + moves * ~log
            return numbers

        def evaluate(points: Floats) -> Floats:
            y = self.result._nearby(numbers := numbers_at(points))[1] + shift
            return np.concatenate([self.sign * y[..., [self.target]], y, numbers @ self.weights.T], axis=-1)

        def admitted(points: Floats) -> NDArray[np.bool_]:
            return admits(self.result._engine.setup, numbers_at(points))

        least, most = (scaled(bounds[:, side]) - scaled(starts) for side in (0, 1))
        lower, upper = np.insert(bounds[..., inputs:], 0, [-np.inf, np.inf], axis=2).swapaxes(0, 1)  # the loss is free
        loss, best, slope = improving.improved(improving.Searches(least, most, lower, upper), evaluate, admitted)
        order = np.lexsort([loss, owner])
        winners = order[np.searchsorted(owner[order], np.arange(len(cases)))]
        low, _, high = self.result._nearby(numbers_at(best)[winners])[..., self.target]
        return zip(loss[winners].tolist(), ((high - low) / 2).tolist(), slope[winners].tolist(), strict=True)


def _steps(axis: Axis) -> int:
    return max(1, round(_SHARE * axis.count))


def _is_near(axis: Axis, number: Any, bound: float) -> bool:
    return bool(np.ptp(axis.encode(np.array([number, bound]), np.float64, np)) <= _NEAR)


def _beyond(axis: Axis, bound: float, outwards: int) -> float:
    """A bound moved outwards. One that is not 0 keeps its sign, since a size seldom makes sense on both sides."""
    if axis.log:
        return bound * math.exp(outwards * _SHARE * axis.width)
    if axis.count:
        return bound + outwards * _steps(axis) * axis.width / axis.count
    moved = bound + outwards * _SHARE * axis.width
    return bound / 2 if bound and moved / bound <= 0 else moved
