"""Pictures of regret against cost."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from benchmarks.regret import suite
from benchmarks.regret.results import Results

_STYLES = {
    "default": ("black", "-"),
    "default-top": ("black", "--"),
    "front": ("#0072B2", "-"),
    "variance": ("#CC79A7", "-"),
    "tg": ("#E69F00", "-"),
    "ni": ("#009E73", "-"),
    "qlognehvi": ("#D55E00", "--"),
    "parego": ("#E69F00", "--"),
    "pesmo": ("#CC79A7", "--"),
    "smsego": ("#0072B2", ":"),
    "sur": ("#009E73", ":"),
    "optuna": ("#56B4E9", "--"),
    "sobol": ("#888888", "--"),
    "random": ("#888888", "--"),
    "mf-hvkg": ("#0072B2", "-"),
    "momf": ("#009E73", "-"),
    **{
        f"paper-{rule}-{samples}": (colour, line)
        for rule, colour in (("tg", "#D55E00"), ("ni", "#56B4E9"))
        for samples, line in ((1, "-."), (10, "-"), (100, "--"))
    },
}
_SMALLEST = 1e-4  # a table's front can be found exactly, and a log axis has no zero


def _panel(axes: Axes, results: Results, problem: str, methods: Sequence[str], measure: str) -> None:
    for method in methods:
        points = {cost: results.at(problem, method, cost, measure) for cost in suite.CHECKPOINTS}
        costs = [cost for cost, values in points.items() if len(values)]
        if not costs:
            continue
        quartiles = np.array([np.percentile(points[cost], [25, 50, 75]) for cost in costs])
        low, median, high = np.maximum(quartiles.T, _SMALLEST)
        colour, line = _STYLES[method]
        axes.plot(costs, median, line, color=colour, linewidth=2.2 if method == "default" else 1.4, label=method)
        axes.fill_between(costs, low, high, color=colour, alpha=0.1, linewidth=0)
    floor = results.truth.get(problem, {}).get("floor", 0)
    if measure == "mean" and floor > _SMALLEST:
        axes.axhline(floor, color="#888888", linestyle=":", linewidth=1, label="scorer's floor")
    axes.set(title=problem, xscale="log", yscale="log", xlim=(suite.CHECKPOINTS[0], suite.CHECKPOINTS[-1]))
    axes.set_ylim(min(axes.get_ylim()[0], 0.08), 1.2)
    axes.set_xticks([2, 4, 8, 12, 20, 30], ["2", "4", "8", "12", "20", "30"])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def _figure(results: Results, problems: Sequence[str], methods: Sequence[str], measure: str) -> Figure | None:
    problems = [name for name in problems if any(results.runs(name, method) for method in methods)]
    if not problems:
        return None
    rows = -(-len(problems) // 4)
    columns = -(-len(problems) // rows)
    figure = Figure(figsize=(3.1 * columns + 1.6, 2.7 * rows + 0.7), layout="constrained")
    lines = {}
    for index, problem in enumerate(problems):
        axes = figure.add_subplot(rows, columns, index + 1)
        _panel(axes, results, problem, methods, measure)
        lines |= {line.get_label(): line for line in axes.lines}
    labels = [label for label in (*methods, "scorer's floor") if label in lines]
    figure.legend([lines[label] for label in labels], labels, loc="outside right upper", frameon=False)
    figure.supxlabel("Cost in full evaluations (median and quartiles over seeds)", fontsize="medium")
    by = "posterior-mean Pareto set" if measure == "mean" else "top-fidelity observations"
    figure.supylabel(f"Hypervolume missed by the\n{by}", fontsize="medium")
    return figure


def draw(results: Results, folder: Path) -> list[Path]:
    """Write every picture that has data, and return their paths."""
    problems, versus_peers = (*suite.SUITE, suite.USELESS), ("default", "default-top", *suite.PEERS)
    pictures = {
        "regret": (problems, versus_peers, "mean"),
        "regret-observed": (problems, versus_peers, "observed"),
        "regret-rules": (suite.RULE_PROBLEMS, ("default", *suite.RULES, *suite.PAPER[:2]), "mean"),
        "regret-samples": (("branin-currin", "zdt3"), suite.PAPER, "mean"),
        "regret-tables": (suite.TABLES, ("default", "random"), "mean"),
    }
    paths = []
    for name, contents in pictures.items():
        if figure := _figure(results, *contents):
            folder.mkdir(parents=True, exist_ok=True)
            paths.append(folder / f"{name}.png")
            figure.savefig(paths[-1], dpi=90)
    return paths
