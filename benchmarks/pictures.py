"""Regret against cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from benchmarks import figures, tables
from benchmarks.store import Store
from benchmarks.suites import Suite

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#7F7F7F", "#E69F00", "#56B4E9", "#C5B800", "#000000")
_MARKERS = "os^DvxP"


def line(axes: Axes, number: int, costs: Sequence[float], estimates: Sequence[figures.Estimate], **style: Any) -> None:
    """The means of the method with this number, in a band of their intervals."""
    (value, low, high), colour = np.transpose(estimates), _COLOURS[number % len(_COLOURS)]
    axes.fill_between(costs, low, high, alpha=0.12, linewidth=0, color=colour)
    axes.plot(costs, value, linewidth=1.2 if number else 2, color=colour, zorder=9 - number, **style)


def finish(figure: Figure, path: Path) -> None:
    """Give each panel a log scale of regret, and save them with the first one's legend."""
    for axes in figure.axes:
        axes.set_yscale("log")
        decades = np.ptp(np.log10(axes.get_ylim()))
        ticks = MaxNLocator(5) if decades < 0.5 else LogLocator(subs=(1, 2, 5) if decades < 2 else (1,))
        axes.yaxis.set(major_locator=ticks, minor_formatter=NullFormatter())
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.supylabel("Hypervolume missed", fontsize="medium")
    columns = min(5, 2 * len(figure.axes))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=110)


def draw(kept: Store, suites: Sequence[Suite], path: Path) -> None:
    """A panel for each family. A line follows the runs of the largest budget, and dots end those of each budget."""
    parts = [pair for suite in suites for pair in tables.families(suite).items()]
    figure = Figure(figsize=(2.8 * len(parts), 3.6), layout="constrained")
    for axes, (name, part) in zip(figure.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
        costs = np.linspace(0, max(part.costs), 51)[1:]
        for number, method in enumerate(part.seeds):
            runs = figures.curves(kept, part, method, costs[-1], costs)
            line(axes, number, costs, [figures.mean(runs[..., step]) for step in range(len(costs))])
            ends = [figures.regrets(kept, part, method, cost).mean() for cost in part.costs]
            axes.plot(part.costs, ends, _MARKERS[number], ms=5, label=tables.title(method), color=_COLOURS[number])
        count = len(part.problems)
        axes.set(title=name + f" ({count} tasks)" * (count > 1), xlabel="Cost in full evaluations")
    finish(figure, path)
