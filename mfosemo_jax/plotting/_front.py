"""The predicted and the measured front."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import NDArray

from mfosemo_jax._problem import Objective
from mfosemo_jax._results.result import Result
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._common import DEVIATIONS, MEASURED, PREDICTED, UNCERTAIN

_MOST_BARS = 60  # more lines or bars than this hide each other
_DIAMOND: dict[str, Any] = {"marker": "D", "markersize": 6, "color": MEASURED, "markeredgecolor": "white"}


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
    names = [_title(objective).replace(" (m", "\n(m") for objective in fronts.objectives]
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


def _title(objective: Objective) -> str:
    return f"{_common.plain(objective.name)} ({'maximise' if objective.maximize else 'minimise'})"


def _key(fronts: _Fronts, linestyle: Any) -> list[Any]:
    predicted, measured = (f"{len(front) or 'none'}" for front in (fronts.mean, fronts.measured))
    return [
        Line2D([], [], color=PREDICTED, marker=".", linestyle=linestyle, label=f"predicted ({predicted})"),
        Patch(color=UNCERTAIN, label=f"±{DEVIATIONS} deviations"),
        Line2D([], [], linestyle=linestyle, label=f"measured at top fidelity ({measured})", **_DIAMOND),
    ]
