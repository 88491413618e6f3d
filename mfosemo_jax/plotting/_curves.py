"""Hypervolume, regret and spend as a run goes on."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import matplotlib
import moocore
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mfosemo_jax import _checks, _ranking
from mfosemo_jax._optimizer.setup import NOT_TRACEABLE
from mfosemo_jax._problem import Output, Problem, levels
from mfosemo_jax._problem.problem import keywords
from mfosemo_jax._problem.resuming import resumable, split_passed
from mfosemo_jax._results.assessment import MOST_SETTINGS
from mfosemo_jax._results.findings import Floats, limits_of
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values, wording
from mfosemo_jax.plotting import _common

if TYPE_CHECKING:
    import pandas as pd

Runs = Result | Sequence[Result]
Curves = dict[str | None, tuple[Floats, Floats]]  # by method: costs, and each seed's values at them

_RESAMPLES = 2000
Truth = Callable[[Any], ArrayLike]

_MOST_STEPS = 1000
_MOST_TRIAL_VISITS = 200_000  # each step of a measured curve goes through the trials up to it
_MOST_EXACT_OBJECTIVES = 5  # beyond this, the exact volume of a thousand points takes minutes
_DIRECTIONS = 2**15
_BATCH = 1024  # the most designs that a result's front has


def hypervolume(
    results: Runs | Mapping[str, Runs],
    ax: Axes | None = None,
    *,
    predicted: bool = False,
    reference: ArrayLike | None = None,
    points: int = 10,
    label: str | None = None,
) -> Axes:
    """Draw the measured front's hypervolume against cost. Several results give their median and quartiles.

    Args:
        results: One or several, or a dict of them by the names of methods, which are then drawn side by side.
        predicted: Draw what the model believed instead: the hypervolume of the predicted front.
        reference: By default the problem's, or else the worst of the results' inferred ones. With a target it is a
            distance.
        points: The number of costs at which the model is fitted again for a predicted front.
        label: The curve's name in the legend.
    """
    methods = _methods(results, label)
    corner = reference_of([run for runs in methods.values() for run in runs], reference)
    curves = {name: volumes_by_cost(runs, corner, points, predicted, None) for name, runs in methods.items()}
    ax = _draw(ax, curves, predicted)
    ax.set_ylabel("hypervolume")
    return ax


def regret(
    results: Runs | Mapping[str, Runs],
    best: ArrayLike,
    ax: Axes | None = None,
    *,
    predicted: bool = False,
    truth: Truth | None = None,
    reference: ArrayLike | None = None,
    points: int = 10,
    label: str | None = None,
) -> Axes:
    """Draw the share of the best hypervolume that a front misses, against cost, on a log scale.

    Args:
        best: The true front's hypervolume, up to the same reference, or that front itself, as from
            `problems.true_front`.
        predicted: Score the predicted front in place of the measured one, by its designs' true values, as the paper
            does. Those come from the problem's `evaluate` at the top fidelity.
        truth: A function from the predicted front's `x` to true values, `[n, objectives]`, to use in place of that.

    The other arguments are those of `hypervolume`.
    """
    missed = _missed(_methods(results, label), best, truth or predicted, reference, points)
    # A log scale has no 0.
    ax = _draw(
        ax, {name: (costs, np.maximum(each, 1e-6)) for name, (costs, each) in missed.items()}, truth or predicted
    )
    ax.set(yscale="log", ylabel="share of the hypervolume missed")
    return ax


def regret_table(
    results: Runs | Mapping[str, Runs],
    best: ArrayLike,
    costs: ArrayLike | None = None,
    *,
    predicted: bool = False,
    truth: Truth | None = None,
    reference: ArrayLike | None = None,
) -> "pd.DataFrame":
    """`regret` as a table, with a row for each method and cost: by default the largest cost.

    `low` and `high` bound the mean's 95% bootstrap interval over the seeds.
    """
    import pandas as pd  # slow to import

    methods, rows = _methods(results, None), []
    largest = max(run.cost for runs in methods.values() for run in runs)
    wanted = np.array([largest] if costs is None else _checks.vector("costs", np.atleast_1d(costs)))
    for name, (_, missed) in _missed(methods, best, truth or predicted, reference, 1, wanted).items():
        low, high = np.quantile(_resampled_means(missed), [0.025, 0.975], axis=0) * (1 if len(missed) > 1 else np.nan)
        each = zip(wanted, missed.mean(axis=0), low, high, np.median(missed, axis=0), missed.max(axis=0), strict=True)
        rows += [(name or "", *figures, len(missed)) for figures in each]
    return pd.DataFrame(rows, columns=["method", "cost", "mean", "low", "high", "median", "worst", "seeds"])


def cost_to_reach(
    results: Runs | Mapping[str, Runs],
    best: ArrayLike,
    regret: float,
    *,
    predicted: bool = False,
    truth: Truth | None = None,
    reference: ArrayLike | None = None,
    points: int = 10,
) -> "pd.DataFrame":
    """For each method, the cost from which its mean `regret` stays within this share, or infinity if there is none.

    `low` and `high` bound that cost's 95% bootstrap interval over the seeds. A predicted front is looked at only at
    so many `points`. The other arguments are those of `regret`.
    """
    import pandas as pd  # slow to import

    if not 0 < _checks.number("regret", regret) < 1:
        raise ValueError(f"regret is a share of the hypervolume, between 0 and 1, not {regret}.")
    rows = []
    for name, (costs, missed) in _missed(_methods(results, None), best, truth or predicted, reference, points).items():
        means = np.vstack([missed.mean(axis=0), _resampled_means(missed)])
        lasting = np.logical_and.accumulate(means[:, ::-1] <= regret, axis=1).sum(axis=1)
        reached = np.append(costs, np.inf)[len(costs) - lasting]
        ends = np.quantile(reached[1:], [0.025, 0.975], method="nearest") if len(missed) > 1 else [np.nan] * 2
        rows.append((name or "", reached[0], *ends, len(missed)))
    return pd.DataFrame(rows, columns=["method", "cost", "low", "high", "seeds"])


def _resampled_means(seeds: Floats) -> Floats:
    counts = np.random.default_rng(0).multinomial(len(seeds), np.full(len(seeds), 1 / len(seeds)), _RESAMPLES)
    return counts @ seeds / len(seeds)


def _methods(results: Runs | Mapping[str, Runs], label: str | None) -> dict[str | None, list[Result]]:
    named: Mapping[Any, Runs] = results if isinstance(results, Mapping) else {label: results}
    methods = {name: _common.many_results(runs) for name, runs in named.items()}
    _common.many_results([runs[0] for runs in methods.values()])  # they are of one problem
    return methods


def _missed(
    methods: dict[str | None, list[Result]], best: Any, truth: Any, reference: Any, points: int, at: Any = None
) -> Curves:
    """`truth` is `False` for the measured front, and `True` for the predicted one by the problem's own values."""
    runs = next(iter(methods.values()))
    if reference is None and runs[0].problem.reference is None:
        raise ValueError("The problem has no reference point, so give reference=, the one that best was measured to.")
    truth = simulated(runs[0].problem) if truth is True else truth or None
    if truth is not None and not callable(truth):
        raise TypeError(f"truth must be a function from designs to their true values, not {truth!r:.80}.")
    corner = reference_of(runs, reference)
    best = values.check_positive("best", volume(runs[0].problem, np.asarray(best), corner) if np.ndim(best) else best)
    curves = {
        name: volumes_by_cost(runs, corner, points, truth is not None, truth, at) for name, runs in methods.items()
    }
    return {name: (costs, 1 - volumes / best) for name, (costs, volumes) in curves.items()}


def spend(results: Result | Sequence[Result], ax: Axes | None = None, *, output: str | None = None) -> Axes:
    """Stack what each fidelity has cost so far, trial by trial. Several results give their mean.

    Args:
        output: The name of one objective or constraint. By default all are added up.
    """
    runs = _common.many_results(results)
    outputs = runs[0].problem.outputs
    if output is not None:
        outputs = (outputs[_common.position("output", output, outputs)],)
    levels = max(len(chosen.costs) for chosen in outputs)
    paid = np.zeros((levels, max(len(run.trials) for run in runs) + 1))
    for run in runs:
        for count, trial in enumerate(run.trials, 1):
            bills = wording.spend(run.problem, [trial])
            for bill in (bills[chosen.name] for chosen in outputs):
                paid[: len(bill) - 1, count] += bill[:-1]
                paid[-1, count] += bill[-1]
    names = _layer_names(outputs)
    if any(chosen.fidelity_grid for chosen in outputs):  # too many settings to tell apart
        totals = paid[:-1].sum(axis=1)
        own = sorted(int(level) for level in np.argsort(-totals)[:MOST_SETTINGS] if totals[level])
        rest = np.delete(paid[:-1], own, axis=0).sum(axis=0, keepdims=True)
        paid = np.vstack([rest[rest.any(axis=1)], paid[[*own, -1]]])
        names = ["other settings"] * bool(rest.any()) + [names[level] for level in [*own, -1]]
    ax = _common.axes(ax)
    ax.stackplot(
        np.arange(paid.shape[1]),
        paid.cumsum(axis=1) / len(runs),
        labels=names,
        colors=[*matplotlib.colormaps["Blues"](np.linspace(0.35, 0.85, len(paid) - 1)), _common.MEASURED],
    )
    name = "" if output is None else f" of {_common.plain(output)}"
    seeds = f", mean of {len(runs)} seeds" if len(runs) > 1 else ""
    ax.set(xlabel="trials", ylabel=f"cost{name} so far{seeds}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0)
    ax.legend(loc="upper left", reverse=True)
    return ax


def _layer_names(outputs: Sequence[Output]) -> list[str]:
    """A layer adds up one level of several outputs, and has its name if they all call it the same."""
    most = max(len(output.costs) for output in outputs)
    layers = [[(output, level) for output in outputs if level < len(output.costs) - 1] for level in range(most - 1)]
    layers.append([(output, len(output.costs) - 1) for output in outputs])
    numbered = [*(f"fidelity {level}" for level in range(most - 1)), "top fidelity"]
    names = [{_common.level_name(*member) for member in layer} for layer in layers]
    return [_common.plain(its.pop()) if len(its) == 1 else other for its, other in zip(names, numbered, strict=True)]


def _draw(given: Axes | None, curves: Curves, predicted: Any) -> Axes:
    ax, counts = _common.axes(given), {len(seeds) for _, seeds in curves.values()}
    shared = len(curves) > 1 and len(counts) == 1 and max(counts) > 1  # the legend's title then says it once
    for label, (costs, seeds) in curves.items():
        lower, median, upper = np.quantile(seeds, [0.25, 0.5, 0.75], axis=0)
        name = f"{'predicted' if predicted else 'measured'} front" if label is None else _common.plain(str(label))
        name += f" (median and quartiles of {len(seeds)} seeds)" if len(seeds) > 1 and not shared else ""
        style: dict[str, Any] = {"marker": "."} if predicted else {"drawstyle": "steps-post"}
        (line,) = ax.plot(costs, median, label=name, **style)
        if len(seeds) > 1:
            step: Any = None if predicted else "post"
            ax.fill_between(costs, lower, upper, step=step, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel("cost")
    ax.legend(title=f"median and quartiles of {max(counts)} seeds" if shared else None)
    return ax


def volumes_by_cost(
    runs: list[Result],
    reference: ArrayLike | None,
    points: int,
    predicted: bool,
    truth: Truth | None,
    at: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Costs, or those given as `at`, and each run's hypervolume at each. A run that has ended keeps its last value."""
    points, problem = _checks.integer("points", points, 1), runs[0].problem
    corner = reference_of(runs, reference)
    spent = [np.cumsum([t.cost if t.status in ("complete", "failed") else 0.0 for t in run.trials]) for run in runs]
    costs = np.unique(np.concatenate([[0.0], *spent]))
    steps = min(_MOST_STEPS, max(20, _MOST_TRIAL_VISITS // max(1, *(len(run.trials) for run in runs))))
    if predicted or len(costs) > steps:
        costs = np.unique(np.linspace(0, costs[-1], 1 + (points if predicted else steps))[int(predicted) :])
    costs = costs if at is None else at
    volumes = np.zeros((len(runs), len(costs)))
    for row, run, totals in zip(volumes, runs, spent, strict=True):
        counts = np.searchsorted(totals, costs * (1 + 1e-12), side="right")
        # Only a trial with a value, and for the measured front one at the top fidelity, can move a front.
        at_top = levels.at_top(run.problem, [t.fidelity for t in run.trials])
        news = [np.isfinite(t.y) & (predicted | top) for t, top in zip(run.trials, at_top, strict=True)]
        seen = np.cumsum([0, *map(np.any, news)])[counts]
        for stage in np.unique(seen[seen > 0]):
            count = int(counts[seen == stage].max())
            found = run._after(count).front if predicted else run._measured(corner, count)
            y = found.mean if truth is None or not len(found.mean) else _true_values(truth, found)
            row[seen == stage] = volume(problem, np.asarray(y), corner)
    return costs, volumes


def reference_of(runs: list[Result], given: ArrayLike | None) -> Floats:
    """The given reference point, or the worst of the runs' own."""
    objectives = runs[0].problem.objectives
    if given is not None:
        corner = np.array(_checks.vector("reference", given))
        if len(corner) != len(objectives):
            raise ValueError(f"reference needs one value for each of {len(objectives)} objectives, not {len(corner)}.")
        return corner
    corners = np.array([run.reference for run in runs])
    return np.where([objective.maximize for objective in objectives], corners.min(axis=0), corners.max(axis=0))


def simulated(problem: Problem) -> Truth:
    """The top values of the objectives by the problem's compiled `evaluate`, or NaN where a constraint is broken."""
    if problem.evaluate is None or problem.stochastic:
        raise ValueError("predicted=True needs an evaluate without noise. Give truth=, a function of the designs.")
    top, count, layout = np.array(problem.top_fidelity), len(problem.objectives), layout_of(problem.space)
    evaluate, named = problem.evaluate, keywords(False, None, None, any(resumable(problem)))
    many = jax.jit(jax.vmap(lambda x: split_passed(evaluate(x, top, **named))[0]))

    def truth(xs: Any) -> Floats:
        xs = layout.with_numbers(xs)
        size = len(jax.tree.leaves(xs)[0])
        try:  # one size compiles once
            y = np.array(many(jax.tree.map(lambda x: np.resize(x, (max(size, _BATCH), *x.shape[1:])), xs)), float)
        except NOT_TRACEABLE as error:
            raise TypeError("predicted=True compiles evaluate. For one that is not JAX code, give truth=.") from error
        y[~limits_of(problem).kept(y).all(axis=1)] = np.nan
        return y[:size, :count]

    return truth


def _true_values(truth: Truth, front: Any) -> Floats:
    y = np.asarray(truth(front.x), np.float64)
    if y.shape != front.mean.shape:
        raise ValueError(f"truth must return a row of objectives per design, shape {front.mean.shape}, not {y.shape}.")
    return y


def volume(problem: Problem, y: Floats, corner: Floats) -> float:
    """The hypervolume of raw values, which is exact but for many objectives."""
    if np.ndim(y) != 2 or np.shape(y)[1] != len(corner):
        raise ValueError(f"A front has a row of {len(corner)} objectives for each design, not the shape {np.shape(y)}.")
    if len(corner) <= _MOST_EXACT_OBJECTIVES:
        return _ranking.volume(problem, y, corner)
    gains = _ranking.signs(problem) * corner - _ranking.losses(problem, y)
    gains = gains[((gains > 0) & np.isfinite(gains)).all(axis=1)]
    if not len(gains):
        return 0.0
    scale = gains.max(axis=0)  # the estimate samples directions, so it needs the objectives in like units
    return float(moocore.hv_approx(-gains / scale, ref=np.zeros(len(scale)), nsamples=_DIRECTIONS) * scale.prod())
