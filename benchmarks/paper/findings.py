"""The paper's tables and figures, from stored runs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import figures, pictures, scoring, store, suites, tables
from benchmarks.paper.predicted import REFERENCES, on_grid
from benchmarks.paper.protocol import BASELINES, CONVERGED, EXPERIMENTS, SAMPLED, SAMPLES, VARIANTS
from benchmarks.store import Job, Store

# What a port of the authors' loop missed on Branin-Currin at cost 8, by variant and reference.
_AUTHORS = {("paper-ni", 0): 0.43, ("paper-tg", 0): 0.08, ("paper-ni", 1): 0.02}
_LINES = (*VARIANTS, *BASELINES, "sobol", "default")


class Runs(NamedTuple):
    """A method's runs on a problem, up to one reference point.

    Attributes:
        volumes: The hypervolume of each run at each of the `costs`.
        blind: That of as many designs as each recommends, taken with no model.
        reached: The cost at which each ended.
        best: The hypervolume of the true front, and `grid` that of the best designs of the grid.
    """

    costs: list[float]
    volumes: np.ndarray
    blind: np.ndarray
    reached: np.ndarray
    evaluations: np.ndarray
    crowding: np.ndarray
    best: float
    grid: float

    @property
    def convergence(self) -> float:
        """The cost from which the median run has nearly all that the grid can give, or infinity."""
        return figures.convergence(1 - self.volumes / self.grid, self.costs, CONVERGED)

    def regrets(self, cost: float) -> np.ndarray:
        """`[1, seeds]`, at the last checkpoint up to a cost."""
        return 1 - self.volumes[None, :, np.searchsorted(self.costs, cost, side="right") - 1] / self.best

    def shown(self) -> str:
        """The cost of convergence, or the cost up to which there was none."""
        return f"{cost:g}" if math.isfinite(cost := self.convergence) else f"over {np.median(self.reached):.3g}"


def runs_of(kept: Store, name: str, method: str, reference: int = 0) -> Runs:
    """From the store, or else `Missing`."""
    experiment, suite = EXPERIMENTS[name], suites.paper(name, [method])
    records = [kept.find(Job(name, method, seed, suite.costs[0], suite.score)) for seed in range(suite.seeds[method])]
    if None in records:
        raise figures.Missing(f"{method} on {name} with seed {records.index(None)}")
    for record in records:
        scoring.check(record)
    fields = ("volumes", "blind", "spent", "evaluations", "crowding")
    volumes, blind, spent, *rest = (np.array([record[field] for record in records]) for field in fields)
    truth = store.truths()[on_grid(name)]
    return Runs(
        experiment.checkpoints,
        volumes[..., reference],
        blind[:, reference],
        spent * experiment.objectives,
        *rest,
        truth["hypervolume"][reference],
        truth["grid"][reference],
    )


def _cases(names: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Each problem with each reference. One whose own lies beyond all its values has no looser one."""
    for name in names:
        tight, loose = store.truths()[on_grid(name)]["references"]
        yield from ((name, reference) for reference in range(1 + (tight != loose)))


def _reduction(ours: Sequence[Runs], best: Runs) -> str:
    """As in the paper, the slower variant is compared with the fastest baseline."""
    slower, fastest = max(runs.convergence for runs in ours), best.convergence
    if np.median(np.concatenate([runs.blind for runs in ours])) >= (1 - CONVERGED) * best.grid:
        return "tests nothing"
    if math.isinf(slower):
        return "neither converges" if math.isinf(fastest) else "only a baseline converges"
    return f"over {1 - slower / best.costs[-1]:.0%}" if math.isinf(fastest) else f"{1 - slower / fastest:.0%}"


def reduction(kept: Store, names: Sequence[str] = tuple(EXPERIMENTS)) -> tables.Rows:
    """The paper's table of the costs of convergence, beside ours."""
    yield ["Problem", "Reference", "The paper", "NI", "TG", "Best baseline", "Reduction", "Sobol", "Default"]
    for name, reference in _cases(names):
        runs = {method: runs_of(kept, name, method, reference) for method in _LINES}
        best, (own, others) = min(BASELINES, key=lambda method: runs[method].convergence), EXPERIMENTS[name].claimed
        which = f" ({tables.title(best)})" * math.isfinite(runs[best].convergence)
        yield [
            *(EXPERIMENTS[name].title, REFERENCES[reference], f"{own:g} for {others:g}: {1 - own / others:.1%}"),
            *(runs[method].shown() for method in VARIANTS),
            runs[best].shown() + which,
            f"**{_reduction([runs[method] for method in VARIANTS], runs[best])}**",
            *(runs[method].shown() for method in ("sobol", "default")),
        ]


def regret(kept: Store, names: Sequence[str] = tuple(EXPERIMENTS)) -> tables.Rows:
    """Each method's mean regret at a low cost and at the last that both variants reached, beside the grid's own."""
    yield ["Problem", "Cost", "Grid", *map(tables.title, _LINES)]
    for name in names:
        runs = [runs_of(kept, name, method) for method in _LINES]
        reached = min(np.median(own.reached) for own in runs[: len(VARIANTS)])
        last = max(cost for cost in runs[0].costs if cost <= max(1.02 * reached, runs[0].costs[0]))
        for cost in sorted({min(6 * EXPERIMENTS[name].objectives, last), last}):
            cost = max(own for own in runs[0].costs if own <= cost)
            cells = (tables.estimate(own.regrets(cost)) for own in runs)
            yield [EXPERIMENTS[name].title, f"{cost:g}", tables.percent(1 - runs[0].grid / runs[0].best), *cells]


def extent(kept: Store, names: Sequence[str] = tuple(EXPERIMENTS)) -> tables.Rows:
    """How far the variants' runs went, as medians, and how the most crowded of them lay."""
    yield ["Problem", "Variant", "The paper's cost", "Cost reached", "Evaluations", "Most queries at one design"]
    for name, method in itertools.product(names, VARIANTS):
        runs, experiment = runs_of(kept, name, method), EXPERIMENTS[name]
        middle = (f"{np.median(each):.3g}" for each in (runs.reached, runs.evaluations))
        yield [
            experiment.title,
            tables.title(method),
            f"{experiment.claimed[0]:g}",
            *middle,
            f"{runs.crowding.max():.0%}",
        ]


def authors(kept: Store) -> tables.Rows:
    """Our regret on Branin-Currin at cost 8, beside that of the authors' loop."""
    yield ["Variant", "Reference", "The authors' loop", "Ours"]
    for (method, reference), theirs in _AUTHORS.items():
        ours = tables.estimate(runs_of(kept, "branin-currin", method, reference).regrets(8))
        yield [tables.title(method), REFERENCES[reference], tables.percent(theirs), ours]


def samples(kept: Store) -> tables.Rows:
    """The regret by the number of samples."""
    yield ["Problem", "Method", "Cost", "1 sample", "10 samples", "100 samples"]
    for name, method, cost in [(at, own, cost) for at in SAMPLED for own in SAMPLED[at] for cost in (6, 12)]:
        cells = (tables.estimate(runs_of(kept, name, method + count).regrets(cost)) for count in SAMPLES)
        yield [EXPERIMENTS[name].title, tables.title(method), f"{cost:g}", *cells]


TABLES = {table.__name__: table for table in (reduction, regret, extent, authors, samples)}


def _panel(axes: Axes, kept: Store, name: str, methods: Sequence[str], reference: int) -> None:
    """A line ends where the median run does."""
    for number, method in enumerate(methods):
        runs = runs_of(kept, name, method, reference)
        costs = runs.costs[: np.searchsorted(runs.costs, 0.98 * np.median(runs.reached)) + 1]
        estimates = [figures.mean(np.maximum(runs.regrets(cost), 1e-4)) for cost in costs]
        pictures.line(axes, number, costs, estimates, label=tables.title(method), marker=".")
    if runs.grid < runs.best * (1 - 1e-4):
        axes.axhline(1 - runs.grid / runs.best, color="black", linestyle=":", linewidth=1, label="The grid's best")
    axes.set(title=f"{EXPERIMENTS[name].title}, {REFERENCES[reference]} reference", xscale="log", xlabel="Cost")
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _figure(kept: Store, panels: Sequence[tuple[str, Sequence[str], int]], columns: int, path: Path) -> None:
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(3.4 * columns, 7), 2.8 * rows + 0.8), layout="constrained")
    for number, panel in enumerate(panels, 1):
        _panel(figure.add_subplot(rows, columns, number), kept, *panel)
    pictures.finish(figure, path)


def draw(kept: Store, folder: Path, names: Sequence[str] = tuple(EXPERIMENTS)) -> Iterator[Path]:
    """Regret against cost on these problems, and if they are all, by the number of samples too."""
    panels = [(name, _LINES, reference) for name, reference in _cases(names)]
    _figure(kept, panels, min(len(panels), 4), folder / "paper.png")
    yield folder / "paper.png"
    if len(names) == len(EXPERIMENTS):
        lines = {name: [method + count for method in methods for count in SAMPLES] for name, methods in SAMPLED.items()}
        _figure(kept, [(name, methods, 0) for name, methods in lines.items()], 2, folder / "paper-samples.png")
        yield folder / "paper-samples.png"
