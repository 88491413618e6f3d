"""Hypervolume, regret and spend as a run goes on."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mfosemo_jax._problem import Output
from mfosemo_jax._results.result import Result
from mfosemo_jax._trials import values, wording
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._volumes import Floats, Truth, volumes_by_cost


def hypervolume(
    results: Result | Sequence[Result],
    ax: Axes | None = None,
    *,
    predicted: bool = False,
    reference: ArrayLike | None = None,
    points: int = 10,
    label: str | None = None,
) -> Axes:
    """Draw the measured front's hypervolume against cost. Several results give their median and quartiles.

    Args:
        predicted: Draw what the model believed instead: the hypervolume of the predicted front.
        reference: By default the problem's, or else the worst of the results' inferred ones.
        points: The number of costs at which the model is fitted again for a predicted front.
        label: The curve's name in the legend.
    """
    runs = _common.many_results(results)
    costs, volumes = volumes_by_cost(runs, reference, points, predicted, None)
    ax = _common.axes(ax)
    _draw(ax, costs, volumes, predicted, label)
    ax.set_ylabel("hypervolume")
    return ax


def regret(
    results: Result | Sequence[Result],
    best: float,
    ax: Axes | None = None,
    *,
    truth: Truth | None = None,
    reference: ArrayLike | None = None,
    points: int = 10,
    label: str | None = None,
) -> Axes:
    """Draw the share of the best hypervolume that the measured front misses, against cost, on a log scale.

    Args:
        best: The true front's hypervolume, up to the same reference.
        truth: Score the predicted front instead, by this function from its `x` to true values, `[n, objectives]`.

    The other arguments are those of `hypervolume`.
    """
    runs, best = _common.many_results(results), values.check_positive("best", best)
    if reference is None and runs[0].problem.reference is None:
        raise ValueError("The problem has no reference point, so give reference=, the one that best was measured to.")
    if truth is not None and not callable(truth):
        raise TypeError(f"truth must be a function from designs to their true values, not {truth!r:.80}.")
    costs, volumes = volumes_by_cost(runs, reference, points, truth is not None, truth)
    ax = _common.axes(ax)
    _draw(ax, costs, np.maximum(1 - volumes / best, 1e-6), truth is not None, label)  # a log scale has no 0
    ax.set(yscale="log", ylabel="share of the hypervolume missed")
    return ax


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
    ax = _common.axes(ax)
    ax.stackplot(
        np.arange(paid.shape[1]),
        paid.cumsum(axis=1) / len(runs),
        labels=_layer_names(outputs),
        colors=[*matplotlib.colormaps["Blues"](np.linspace(0.35, 0.85, levels - 1)), _common.MEASURED],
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


def _draw(ax: Axes, costs: Floats, curves: Floats, predicted: bool, label: str | None) -> None:
    lower, median, upper = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    name = f"{'predicted' if predicted else 'measured'} front" if label is None else _common.plain(str(label))
    seeds = f" (median and quartiles of {len(curves)} seeds)" if len(curves) > 1 else ""
    style: dict[str, Any] = {"marker": "."} if predicted else {"drawstyle": "steps-post"}
    (line,) = ax.plot(costs, median, label=name + seeds, **style)
    if len(curves) > 1:
        step: Any = None if predicted else "post"
        ax.fill_between(costs, lower, upper, step=step, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel("cost")
    ax.legend()
