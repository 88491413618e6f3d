"""Regret against cost."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from benchmarks import figures, tables
from benchmarks.store import Store
from benchmarks.suites import Suite

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#7F7F7F", "#E69F00")
_MARKERS = "os^Dvx"


def draw(kept: Store, suites: Sequence[Suite], path: Path) -> None:
    """A panel for each family. A line follows the runs of the largest budget, and dots end those of each budget."""
    parts = [pair for suite in suites for pair in tables.families(suite).items()]
    figure = Figure(figsize=(2.8 * len(parts), 3.6), layout="constrained")
    for axes, (name, part) in zip(figure.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
        costs = np.linspace(0, max(part.costs), 51)[1:]
        for number, method in enumerate(part.seeds):
            style = {"color": _COLOURS[number % len(_COLOURS)], "zorder": 9 - number}
            runs = figures.curves(kept, part, method, costs[-1], costs)
            value, low, high = np.transpose([figures.mean(runs[..., step]) for step in range(len(costs))])
            axes.fill_between(costs, low, high, alpha=0.12, linewidth=0, **style)
            axes.plot(costs, value, linewidth=1.2 if number else 2, **style)
            ends = [figures.regrets(kept, part, method, cost).mean() for cost in part.costs]
            axes.plot(part.costs, ends, _MARKERS[number % len(_MARKERS)], ms=5, label=tables.title(method), **style)
        count = len(part.problems)
        axes.set(title=name + f" ({count} tasks)" * (count > 1), xlabel="Cost in full evaluations", yscale="log")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("Hypervolume missed")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)
