"""Views of one state of a run: its fronts, a cheap fidelity against the truth, and the surface behind a query."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._api import Optimizer
from mfosemo_jax._problem import Objective, levels
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._status import Reason, Status
from mfosemo_jax._trials import values
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._common import DEVIATIONS, MEASURED, PREDICTED, UNCERTAIN

_MOST_BARS = 60  # more lines or bars than this hide each other
_DIAMOND: dict[str, Any] = {"marker": "D", "markersize": 6, "color": MEASURED, "markeredgecolor": "white"}
_MEANINGS = {
    Reason.LEARN: "acquisition per unit cost",
    Reason.MEASURE: "worth of a measurement per unit cost",
    Reason.EXPLORE: "remoteness",
    Reason.FALLBACK: "remoteness",
}


class _Fronts(NamedTuple):
    objectives: list[Objective]
    mean: NDArray[np.float64]
    error: NDArray[np.float64]
    measured: NDArray[np.float64]


def front(result: Result, ax: Axes | None = None, *, objectives: Sequence[str] | None = None) -> Axes:
    """Draw the predicted front with ±2 deviations, and the front that was measured at the top fidelity.

    Two objectives get a plane, three get 3-D axes, and any other number gets parallel coordinates. So do three if
    `ax` is not 3-D.

    Args:
        objectives: The names of those to show, in order. By default all.
    """
    known = _common.one_result(result).problem.objectives
    if objectives is not None and (isinstance(objectives, str) or not len(objectives)):
        raise ValueError(f"objectives must be a list of names, not {objectives!r}.")
    shown = [_common.position("objective", name, known) for name in objectives or [o.name for o in known]]
    mean, std, measured = (np.asarray(a)[:, shown] for a in (result.front.mean, result.front.std, result.measured.mean))
    fronts = _Fronts([known[index] for index in shown], mean, DEVIATIONS * std, measured)
    solid = len(shown) == 3 and (ax is None or getattr(ax, "name", None) == "3d")
    drawn = _common.axes(ax, "3d" if solid else "rectilinear")
    (_in_space if solid else _in_plane if len(shown) == 2 else _in_parallel)(drawn, fronts)
    return drawn


def _in_plane(ax: Axes, fronts: _Fronts) -> None:
    mean, error = fronts.mean, fronts.error
    # Opaque ellipses merge into one band where the front is dense.
    ellipses = EllipseCollection(
        2 * error[:, 0], 2 * error[:, 1], 0, units="xy", offsets=mean, offset_transform=ax.transData, color=UNCERTAIN
    )
    ax.add_collection(ellipses, autolim=False)
    ax.update_datalim(np.concatenate([mean - error, mean + error]))
    ax.plot(*mean.T, ".", color=PREDICTED, markersize=3 if len(mean) > _MOST_BARS else 7, label="predicted")
    ax.plot(*fronts.measured.T, linestyle="none", label="measured", **_DIAMOND)
    for line, objective in zip((ax.axvline, ax.axhline), fronts.objectives, strict=True):
        if objective.target is not None:
            line(objective.target, color="grey", linestyle="--", linewidth=1, label="target")
    ax.set(xlabel=_title(fronts.objectives[0]), ylabel=_title(fronts.objectives[1]))
    ax.legend(handles=_key(fronts, "none"))


def _in_space(ax: Any, fronts: _Fronts) -> None:
    rows = _thinned(fronts)
    centres, arms = fronts.mean[rows, None], fronts.error[rows, None] * np.eye(3)[None]
    bars = np.stack([centres - arms, centres + arms], axis=2).reshape(-1, 2, 3)
    ax.computed_zorder = False  # measured designs stay in sight behind a dense front
    if len(bars):
        ax.add_collection3d(Line3DCollection(bars, colors=UNCERTAIN, zorder=1))
    ax.plot(*fronts.mean.T, ".", color=PREDICTED, markersize=3, label="predicted")
    ax.plot(*fronts.measured.T, linestyle="none", label="measured", **_DIAMOND)
    ax.set(**{f"{axis}label": _title(objective) for axis, objective in zip("xyz", fronts.objectives, strict=True)})
    # Seen from its worst corner a front faces the viewer; from other sides it may be edge on.
    east, north = (-1 if objective.maximize else 1 for objective in fronts.objectives[:2])
    ax.view_init(elev=25, azim=np.degrees(np.arctan2(north, east)) - 10)
    ax.set_box_aspect(None, zoom=0.88)
    ax.locator_params(nbins=5)
    ax.legend(handles=_key(fronts, "none"), loc="upper left", fontsize="small")


def _in_parallel(ax: Axes, fronts: _Fronts) -> None:
    rows, places = _thinned(fronts), np.arange(len(fronts.objectives))
    everything = np.concatenate([fronts.mean, fronts.measured])
    low, high = (everything.min(axis=0), everything.max(axis=0)) if len(everything) else np.zeros((2, len(places)))
    span = np.where(high > low, high - low, 1.0)
    # Each design stands a little to one side, so that its bar can be told from the others.
    across = places + np.linspace(-0.1, 0.1, len(rows) + 2)[1:-1, None]
    mean, error = (fronts.mean[rows] - low) / span, fronts.error[rows] / span
    ax.vlines(across.ravel(), (mean - error).ravel(), (mean + error).ravel(), color=UNCERTAIN, zorder=1)
    ax.add_collection(LineCollection(list(np.stack([across, mean], axis=2)), colors=PREDICTED, alpha=0.4, lw=0.7))
    ax.plot(across.ravel(), mean.ravel(), ".", color=PREDICTED, markersize=3, label="predicted")
    for design in (fronts.measured - low) / span:
        ax.plot(places, design, linewidth=1, label="measured", **_DIAMOND)
    names = [_title(objective, "\n") for objective in fronts.objectives]
    size = "small" if len(places) < 7 else "xx-small"
    ranges = map(_range, low, high)
    ax.set_xticks(places, [f"{name}\n{ends}" for name, ends in zip(names, ranges, strict=True)], fontsize=size)
    ax.set_yticks([0, 1], ["lowest", "highest"])
    ax.set(xlim=(-0.4, len(places) - 0.6), ylim=(-0.2, 1.2))
    ax.legend(handles=_key(fronts, "-"), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small")


def _thinned(fronts: _Fronts) -> NDArray[np.intp]:
    count = len(fronts.mean)
    return np.linspace(0, count - 1, min(count, _MOST_BARS)).round().astype(np.intp)


def _range(low: float, high: float) -> str:
    """Two ends, with the digits that tell them apart."""
    digits = next((digits for digits in range(3, 17) if f"{low:.{digits}g}" != f"{high:.{digits}g}"), 3)
    return f"{low:.{digits}g} to\n{high:.{digits}g}"


def _title(objective: Objective, gap: str = " ") -> str:
    return f"{_common.plain(objective.name)}{gap}({_common.goal(objective)})"


def _key(fronts: _Fronts, linestyle: Any) -> list[Any]:
    predicted, measured = (f"{len(front) or 'none'}" for front in (fronts.mean, fronts.measured))
    return [
        Line2D([], [], color=PREDICTED, marker=".", linestyle=linestyle, label=f"predicted ({predicted})"),
        Patch(color=UNCERTAIN, label=f"±{DEVIATIONS} deviations"),
        Line2D([], [], linestyle=linestyle, label=f"measured at top fidelity ({measured})", **_DIAMOND),
    ]


def fidelity(
    result: Result,
    ax: Axes | None = None,
    *,
    output: str | None = None,
    level: float | str | Mapping[str, Any] | None = None,
) -> Axes:
    """Draw one cheap fidelity against the top one, with the correlation that the model has learned.

    Each point is a design that was measured at either. The model supplies the other value, with ±2 deviations.

    Args:
        output: The name of an objective or constraint. By default the first that has a cheap fidelity.
        level: Which of its cheap fidelities, by name or by number. For a range it is a value, of which the nearest
            rung is drawn, and for a grid it may be a dict. By default it is the cheapest, or the setting of a grid that
            was evaluated most.
    """
    outputs = _common.one_result(result).problem.outputs
    if output is None:
        output = next((candidate for candidate in outputs if len(candidate.costs) > 1), outputs[0]).name
    index = _common.position("output", output, outputs)
    costs, top = outputs[index].costs, len(outputs[index].costs) - 1
    if level is None:
        used = levels.fidelity_indices(result.problem, [trial.fidelity for trial in result.trials])[:, index]
        counts = np.bincount(used[(used >= 0) & (used < top)], minlength=1)
        level = int(counts.argmax()) if outputs[index].fidelity_grid else 0
    elif span := outputs[index].fidelity_range:
        level = levels.level_index(outputs[index], level)
        if level == top:
            raise ValueError(f"{span.upper:g} is the top fidelity of {output!r}. Choose a value below it.")
    named = isinstance(level, str | Mapping)
    level = levels.level_index(outputs[index], level) if named else _checks.integer("level", level, 0)
    if level >= top:
        known = f"Its cheap levels run from 0 to {top - 1}." if top else "It has only the top one."
        raise ValueError(f"{output!r} has no cheap fidelity {level}. {known}")
    value, error, known_at = _pairs(result, index, (level, top))
    ax = _common.axes(ax)
    groups: list[tuple[Any, str, dict[str, Any]]] = [
        (~known_at[1], "top predicted", {"color": PREDICTED, "marker": "."}),
        (~known_at[0], "cheap predicted", {"color": MEASURED, "marker": "D", "markerfacecolor": "white"}),
        (known_at.all(axis=0), "both measured", {"color": MEASURED, "marker": "D"}),
    ]
    ax.errorbar(*value, xerr=error[0], yerr=error[1], fmt="none", ecolor=UNCERTAIN, zorder=1)
    for rows, name, style in groups:
        if rows.any():
            ax.plot(*value[:, rows], linestyle="none", markersize=5, label=f"{name} ({rows.sum()})", **style)
    if value.size:
        ax.legend(fontsize="small")
    ax.set_title(f"{_common.plain(output)}: learned correlation {result.correlation[index, level]:.3f}", size="medium")
    cheap, truth = (_common.plain(_common.level_name(outputs[index], shown)) for shown in (level, top))
    gap = "\n" if outputs[index].fidelity_grid else " "
    ax.set(xlabel=f"{cheap},{gap}at {100 * costs[level] / costs[top]:.3g}% of the cost", ylabel=truth)
    return ax


def _pairs(result: Result, index: int, pair: tuple[int, int]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Values, their errors and whether they were measured, each as `[the two levels, designs]`."""
    problem = result.problem
    designs: dict[tuple[float, ...], list[tuple[int, float]]] = {}
    wanted = {levels.level_numbers(problem.outputs[index])[level]: level for level in pair}
    for trial in result.trials:
        level = wanted.get(levels.check_fidelity(problem, trial.fidelity)[index])
        if np.isfinite(trial.y[index]) and level is not None:
            designs.setdefault(tuple(values.flatten(problem, trial.x)), []).append((level, trial.y[index]))
    value, error = np.zeros((2, 2, len(designs)))
    measured = np.zeros(value.shape, bool)
    if not designs:
        return value, error, measured
    xs = layout_of(problem.space).stack([values.unflatten(problem, numbers) for numbers in designs])
    for side, level in enumerate(pair):
        prediction = result.predict(xs, levels.at_levels(problem, np.minimum(level, levels.top_levels(problem))))
        value[side], error[side] = prediction.mean[:, index], DEVIATIONS * prediction.std[:, index]
        for column, found in enumerate(designs.values()):
            if repeats := [y for its_level, y in found if its_level == level]:
                value[side, column], error[side, column], measured[side, column] = np.mean(repeats), 0, True
    return value, error, measured


def score(optimizer: Optimizer, state: Any, key: Any, ax: Axes | None = None, *, points: int = 64) -> Axes:
    """Draw the query that `step` or `ask` makes from this state and key, over the surface that it was chosen from.

    The problem must have one or two inputs. The surface is `Optimizer.score` at the query's own fidelities.

    Args:
        points: Along each input.
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be an Optimizer, not {optimizer!r:.80}.")
    names, encoding = optimizer.problem.space.names, optimizer._setup.spec.domain.encoding
    if len(names) > 2:
        raise ValueError(f"A surface can be drawn over one or two inputs, not {len(names)}. Use optimizer.score.")
    asked, query = optimizer.ask(state, key)
    if query.status >= Status.FULL:
        raise ValueError(f"There is no query to show. {Status(int(query.status)).message}")
    reason = Reason(int(optimizer.diagnostics(asked).reason))
    side = np.linspace(0, 1, _checks.integer("points", points, 2))
    grid = np.stack(np.meshgrid(*[side] * len(names)), axis=-1).reshape(-1, len(names))[:, : encoding.dimension]
    designs = encoding.decode(np.asarray(encoding.nearest_designs(jnp.asarray(grid, state.budget.dtype))), np)
    column = np.abs(optimizer.fidelity_vectors - np.asarray(query.fidelity)[None]).sum(axis=1).argmin()
    values = np.asarray(optimizer.score(state, designs, key, reason))[:, column]

    def columns(xs: Any) -> list[Any]:
        return [np.asarray(xs[name]) for name in names] if isinstance(xs, dict) else list(np.asarray(xs).T)

    history = jax.device_get(optimizer.history(state))
    earlier, chosen = [x[history.valid] for x in columns(history.x)], columns(query.x)
    ax, meaning = _common.axes(ax), _MEANINGS.get(reason, "no search was needed")
    if len(names) == 1:
        ax.plot(*columns(designs), values, color=_common.PREDICTED)
        ax.plot(*earlier, np.zeros(history.valid.sum()), "k|", label="evaluated")
        ax.axvline(float(chosen[0]), color=_common.MEASURED, label="query")
        ax.set_ylabel(meaning)
    else:
        cells = ax.scatter(*columns(designs), c=values, marker="s", s=(400 / points) ** 2, cmap="Blues", vmin=0)
        ax.figure.colorbar(cells, ax=ax, label=meaning)
        ax.plot(*earlier, "k.", label="evaluated", clip_on=False)
        ax.plot(*chosen, "*", color=_common.MEASURED, markersize=14, label="query", clip_on=False)
        ax.set_ylabel(_common.plain(names[1]))
        ax.margins(0)
    for setter, axis in zip(
        (ax.set_xscale, ax.set_yscale), layout_of(optimizer.problem.space).axes.values(), strict=False
    ):
        setter("log" if axis.log else "linear")
    ax.set(xlabel=_common.plain(names[0]), title=f"{reason.name.lower()}, at fidelities {query.fidelity.tolist()}")
    ax.legend()
    return ax
