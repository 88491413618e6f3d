"""What a study's trials and their model say of designs, which here are the rows of a matrix of numbers."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _ranking
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._status import Status
from mfosemo_jax._trials.trial import Trial, WarmArrays

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine
    from mfosemo_jax._host.model import TrialsModel
    from mfosemo_jax._optimizer.state import Front

Floats = NDArray[np.float64]
Key = tuple[Any, ...]

INTERVAL = (0.05, 0.5, 0.95)
ByName = Mapping[str, float] | None
# Repeats that differ by less than this share of an output's range may only have been rounded differently.
_ROUNDING = 1e-3
_LEAST_VARIED = 3  # tolerances, over which the results must vary an input to show what its scatter does


class Measurements(NamedTuple):
    """The values at the top fidelity: a row of `y` for each trial that has any, with NaN for its other outputs.

    Attributes:
        numbers: A row for each distinct design.
        trials: By each design's `key`, the ids of its trials.
        trial, design: For each row of `y`, its trial's id and its design's row.
    """

    numbers: Floats
    trials: dict[Key, list[int]]
    trial: NDArray[np.intp]
    design: NDArray[np.intp]
    y: Floats

    def by_design(self, operation: np.ufunc, table: Any, start: float) -> Floats:
        """A table like `y`, reduced over the repeats of each design."""
        found = np.full((len(self.numbers), self.y.shape[1]), start)
        operation.at(found, self.design, table)
        return found

    @np.errstate(invalid="ignore")
    def means(self, count: float = math.inf) -> Floats:
        """Each design's mean values in the first `count` trials, or NaN where it has none."""
        known = np.isfinite(self.y) & (self.trial < count)[:, None]
        return self.by_design(np.add, np.where(known, self.y, 0), 0.0) / self.by_design(np.add, known, 0.0)


class Offer(NamedTuple):
    """Designs with every output: its value or estimate, that one's deviation, and the chance of being feasible."""

    numbers: Floats
    y: Floats
    std: Floats
    feasibility: Floats

    @classmethod
    def exact(cls, numbers: Floats, y: Floats) -> "Offer":
        """Without noise, a value is what it was measured to be."""
        return cls(numbers, y, np.zeros_like(y), np.ones(len(y)))

    def rows(self, which: Any) -> "Offer":
        return Offer(*(table[which] for table in self))


class Findings:
    """The part of a `Result` that the answers about it read."""

    def __init__(self, engine: "Engine", trials: Sequence[Trial], warm_start: WarmArrays, status: Status) -> None:
        self._engine = engine
        self._warm_start = warm_start
        self.trials = tuple(trials)
        self.status = Status(status)

    @property
    def problem(self) -> Problem:
        """The problem that was optimised."""
        return self._engine.problem

    @functools.cached_property
    def front(self) -> "Front":
        """The predicted Pareto set. `front.measured` marks the designs that were evaluated at the top fidelity."""
        return self._model.front()

    @functools.cached_property
    def measured(self) -> "Front":
        """The Pareto set of the feasible designs that were evaluated at the top fidelity, but for suspect ones.

        A noisy output has the model's estimates and their deviations, since the best raw values are the luckiest.
        """
        return self._measured(self.reference)

    @functools.cached_property
    def hypervolume(self) -> float:
        """The volume that the measured front dominates, up to the reference point."""
        return _ranking.volume(self.problem, self.measured.mean, self.reference)

    @functools.cached_property
    def suspects(self) -> tuple[tuple[int, str], ...]:
        """The trial id and output name of each value that looks like a penalty or a mistake, and is left out."""
        if "_model" not in vars(self):
            return self._engine.suspects(self.trials)
        rows = self._model.rows()
        return tuple((int(rows.id[row]), self.problem.outputs[index].name) for row, index in np.argwhere(rows.suspect))

    @property
    def reference(self) -> NDArray[np.float64]:
        """The reference point: the problem's, or else the inferred one. With a target it is a distance."""
        given = self.problem.reference
        return np.array(self.front.reference if given is None else given, dtype=np.float64)

    @functools.cached_property
    def _model(self) -> "TrialsModel":
        return self._engine.model(self.trials, self._warm_start)

    @functools.cached_property
    def _measurements(self) -> Measurements:
        return measurements(self.problem, self.trials, self.suspects)

    @functools.cached_property
    def _noisy(self) -> NDArray[np.bool_]:
        return noisy_outputs(self)

    @functools.cached_property
    def _unseen(self) -> NDArray[np.bool_]:
        """The inputs that scatter, but whose effect the results cannot show.

        To show it, every output's values must come from designs that vary the input about as widely as it scatters,
        apart from the other inputs. A pin fails that, as do narrow bounds, an equality rule, and too few results.
        """
        rows, layout = self._model.rows(), layout_of(self.problem.space)
        known, tolerances = layout.to_matrix(rows.x), layout.gather("scatter")
        matters, unseen = active(self.problem, known), np.zeros(len(tolerances), bool)
        for at, usable in itertools.product(np.flatnonzero(tolerances), np.unique(rows.usable.T, axis=0)):
            used = usable & matters[:, at]
            others = np.where(np.arange(len(unseen)) == at, 1, np.asarray(rows.point)[used])
            own = known[used, at] - others @ np.linalg.lstsq(others, known[used, at], rcond=None)[0]
            unseen[at] |= not used.any() or np.ptp(own) < _LEAST_VARIED * tolerances[at]
        return unseen

    def _feasible(self, count: float = math.inf) -> Offer:
        """The feasible designs that the first `count` trials measured in full, by all that is known now."""
        means = self._measurements.means(count)
        whole = np.isfinite(means).all(axis=1)
        return feasible(self._engine, estimates(self, self._measurements.numbers[whole], means[whole]))

    def _measured(self, reference: NDArray[np.float64], count: float = math.inf) -> "Front":
        """The Pareto set of those."""
        from mfosemo_jax._optimizer.state import Front  # loads JAX

        problem, layout, offer = self.problem, layout_of(self.problem.space), self._feasible(count)
        offer = offer.rows(_ranking.ranks(problem, offer.y) == 0)
        offer = offer.rows(np.argsort(_ranking.losses(problem, offer.y)[:, 0], kind="stable"))
        designs = layout.stack([layout.unflatten(typed(problem, row)) for row in offer.numbers])
        x, yes = layout.with_values(layout.with_numbers(designs)), np.ones(len(offer.y), bool)
        mean, std = (table[:, : len(problem.objectives)] for table in (offer.y, offer.std))
        return Front(x, mean, std, yes, yes, offer.feasibility, np.asarray(reference, np.float64))  # type: ignore[arg-type]


def intervals(result: Findings, numbers: Floats) -> Floats:
    """The lower end, the median and the upper end of the model's 90% intervals: [3, *designs, outputs]."""
    layout = layout_of(result.problem.space)
    ends = result._model.quantiles(layout.from_matrix(numbers.reshape(-1, len(layout.axes))), INTERVAL, None)
    return ends.reshape(3, *numbers.shape[:-1], len(result.problem.outputs))


class Limits(NamedTuple):
    """The least and the greatest value of each output, which are infinite where it has no limit."""

    lower: Floats
    upper: Floats

    @property
    def limited(self) -> NDArray[np.bool_]:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def kept(self, y: Floats) -> NDArray[np.bool_]:
        """Which values are within their limits. One that is not known is."""
        return ~((y < self.lower) | (y > self.upper))

    def words(self, index: int) -> str:
        """One output's limits, as in "at most 160"."""
        lower, upper = self.lower[index], self.upper[index]
        if np.isfinite(lower) and np.isfinite(upper):
            return f"from {lower:.10g} to {upper:.10g}"
        return f"at least {lower:.10g}" if np.isfinite(lower) else f"at most {upper:.10g}"


def limits_of(problem: Problem, at_most: ByName = None, at_least: ByName = None) -> Limits:
    """The problem's constraints, and a user's limits wherever those are tighter."""
    lower, upper = _given(problem, "at_least", at_least, -np.inf), _given(problem, "at_most", at_most, np.inf)
    for index, constraint in enumerate(problem.constraints, len(problem.objectives)):
        lower[index] = max(lower[index], -np.inf if constraint.lower is None else constraint.lower)
        upper[index] = min(upper[index], np.inf if constraint.upper is None else constraint.upper)
    for output, low, high in zip(problem.outputs, lower, upper, strict=True):
        if low > high:
            raise ValueError(f"{output.name!r} cannot be both at least {low:.10g} and at most {high:.10g}.")
    return Limits(lower, upper)


def _given(problem: Problem, what: str, limits: ByName, free: float) -> Floats:
    names = [output.name for output in problem.outputs]
    if limits is not None and not isinstance(limits, Mapping):
        raise TypeError(f"{what} must be a dict such as {{{names[-1]!r}: 2.5}}, not {limits!r:.80}.")
    bounds, kind = np.full(len(names), free), "objective" + " or constraint" * bool(problem.constraints)
    for name, limit in (limits or {}).items():
        bounds[names.index(_checks.option(kind, name, names))] = _checks.number(f"The limit on {name!r}", limit)
    return bounds


def matrix(problem: Problem, xs: Any) -> Floats:
    """Check a batch of designs, as in `front.x`, and return their numbers."""
    layout = layout_of(problem.space)
    numbers = layout.to_matrix(layout.with_numbers(xs))
    for (name, axis), column in zip(layout.axes.items(), numbers.T, strict=True):
        for extreme in (column.min(), column.max()) if len(column) and not axis.labels else ():
            axis.number(name, extreme)
    return numbers


def typed(problem: Problem, numbers: Any) -> list[Any]:
    """A design's numbers, with an int for each whole number and choice."""
    axes = layout_of(problem.space).axes.values()
    return [float(at) if axis.dtype is np.float64 else int(at) for axis, at in zip(axes, numbers, strict=True)]


def key(problem: Problem, numbers: Any) -> Key:
    """What makes two designs the same: their numbers, with `None` for an input that does not matter in them."""
    layout, numbers = layout_of(problem.space), typed(problem, numbers)
    used = layout.active(dict(zip(layout.axes, numbers, strict=True)))
    return tuple(number if matters else None for number, matters in zip(numbers, used.values(), strict=True))


def active(problem: Problem, numbers: Floats) -> NDArray[np.bool_]:
    """Which inputs matter in each of some designs."""
    return np.array([[at is not None for at in key(problem, row)] for row in numbers], bool).reshape(numbers.shape)


def measurements(problem: Problem, trials: Sequence[Trial], suspects: Sequence[tuple[int, str]]) -> Measurements:
    """What all of a study's trials measured. Suspect values do not count."""
    names, layout = [output.name for output in problem.outputs], layout_of(problem.space)
    y = np.reshape([trial.y for trial in trials], (-1, len(names)))
    counts = np.isfinite(y) & levels.at_top(problem, [trial.fidelity for trial in trials])
    for trial_id, name in suspects:
        counts[trial_id, names.index(name)] = False
    y, by_design = np.where(counts, y, np.nan), dict[Key, list[int]]()
    for at in np.flatnonzero(counts.any(axis=1)).tolist():
        by_design.setdefault(key(problem, layout.flatten(trials[at].x)), []).append(at)
    trial = np.fromiter(itertools.chain(*by_design.values()), np.intp)
    design = np.repeat(np.arange(len(by_design)), np.array([len(ids) for ids in by_design.values()], np.intp))
    numbers = np.array([layout.flatten(trials[ids[0]].x) for ids in by_design.values()], float)
    return Measurements(numbers.reshape(-1, len(layout.axes)), by_design, trial, design, y[trial])


def feasible(engine: "Engine", offer: Offer) -> Offer:
    """The designs that have every value, and keep the constraints and the rules on the inputs."""
    kept = np.isfinite(offer.y) & limits_of(engine.problem).kept(offer.y)
    return offer.rows(kept.all(axis=1) & engine.in_space(offer.numbers))


def measured_at(result: Findings, numbers: Floats) -> tuple[Floats, list[tuple[int, ...]]]:
    """What was measured of these designs, or NaN, and in which trials."""
    found, keys = result._measurements, [key(result.problem, row) for row in numbers]
    means, nothing = dict(zip(found.trials, found.means(), strict=True)), np.full(found.y.shape[1], np.nan)
    y = np.reshape([means.get(each, nothing) for each in keys], (-1, len(nothing)))
    return y, [tuple(found.trials.get(each, ())) for each in keys]


def best_known(result: Findings, numbers: Floats) -> Floats:
    """Like `intervals`, but a measured value that a repeat would give again replaces the model's, with no doubt."""
    measured = measured_at(result, numbers)[0]
    return np.where(result._noisy | np.isnan(measured), intervals(result, numbers), measured)


def far_apart(y: Floats, most: int) -> list[int]:
    """Up to `most` rows, each the farthest from those taken before it, in the order of the first column."""
    if not len(y):
        return []
    span = np.ptp(y, axis=0)
    unit = y / np.where(span > 0, span, 1.0)
    rows: list[int] = []
    distance, row = np.full(len(y), np.inf), int(np.argmin(y[:, 0]))
    while len(rows) < min(len(y), most):
        rows.append(row)
        distance = np.minimum(distance, np.linalg.norm(unit - unit[row], axis=1))
        distance[row] = -1
        row = int(np.argmax(distance))
    return sorted(rows, key=lambda row: y[row, 0])


def noisy_outputs(result: Findings) -> NDArray[np.bool_]:
    """The outputs with noise at the top fidelity: declared, stated with a result, or seen in repeats."""
    problem, found = result.problem, result._measurements
    declared = [
        output.noise == "learn" or bool(np.ravel(np.array(output.noise or 0))[-1]) for output in problem.outputs
    ]
    at_top = levels.at_top(problem, [trial.fidelity for trial in result.trials])
    stated = [top & (each.noise > 0) for each, top in zip(result.trials, at_top, strict=True) if each.noise is not None]
    means, spread = found.means(), found.by_design(np.fmax, found.y, np.nan) - found.by_design(np.fmin, found.y, np.nan)
    span = np.fmax.reduce(means, initial=-np.inf) - np.fmin.reduce(means, initial=np.inf)
    unstated = np.array([output.noise is None for output in problem.outputs])
    return np.any([declared, *stated, *(unstated & (spread > _ROUNDING * span))], axis=0)


def estimates(result: Findings, numbers: Floats, y: Floats) -> Offer:
    """Of designs whose repeats have the means `y`, or NaN.

    With noise the best raw values are the luckiest, so the model's stand. It is asked only about the noisy outputs.
    """
    if not (noisy := result._noisy[None] & np.isfinite(y)).any():
        return Offer.exact(numbers, y)
    from scipy.special import ndtr  # slow to import

    limits = limits_of(result.problem)
    found = result._model.predict(layout_of(result.problem.space).from_matrix(numbers), None)
    y, std = np.where(noisy, found.mean, y), np.where(noisy, found.std, 0)
    unit = np.where(std > 0, std, np.nan)
    chances = np.where(std > 0, ndtr((limits.upper - y) / unit) - ndtr((limits.lower - y) / unit), 1)
    return Offer(numbers, y, std, chances.prod(axis=1))
