"""Every plot of a run, as files."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mfosemo_jax._problem.levels import level_numbers
from mfosemo_jax._results.result import Result
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._curves import hypervolume, spend
from mfosemo_jax.plotting._fidelity import fidelity
from mfosemo_jax.plotting._front import front

_MOST_REFITTED_SEEDS = 8  # each point of a predicted curve fits a model and searches it
_PANELS_PER_ROW = 3


def save_report(results: Result | Sequence[Result], directory: str | os.PathLike[str]) -> list[Path]:
    """Write `front.png`, `hypervolume.png`, `spend.png` and, given cheap fidelities, `fidelities.png`.

    Of several results, the front and the fidelities show the first. Returns the paths.
    """
    runs = _common.many_results(results)
    _common.one_result(runs[0])
    folder = Path(directory).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"A report is a directory, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, figure in _figures(runs):
        paths.append(folder / f"{name}.png")
        figure.savefig(paths[-1], dpi=130)
    return paths


def _figures(runs: list[Result]) -> Iterator[tuple[str, Figure]]:
    first, problem = runs[0], runs[0].problem
    count = len(problem.objectives)

    figure = Figure((max(6.4, 0.8 * count), 4.8), layout="constrained")
    front(first, figure.add_subplot(projection="3d" if count == 3 else None))
    yield "front", figure

    figure = Figure(layout="constrained")
    ax = figure.add_subplot()
    ax.set_prop_cycle(color=[_common.PREDICTED, _common.MEASURED])
    # The first seed's reference serves all: inferring one for each of a thousand seeds would take minutes.
    hypervolume(runs[:_MOST_REFITTED_SEEDS], ax, predicted=True, reference=first.reference)
    hypervolume(runs, ax, reference=first.reference)
    yield "hypervolume", figure

    figure = Figure(layout="constrained")
    spend(runs, figure.add_subplot())
    yield "spend", figure

    if sources := [(output.name, level) for output in problem.outputs for level in level_numbers(output)[:-1]]:
        columns = min(len(sources), _PANELS_PER_ROW)
        rows = math.ceil(len(sources) / columns)
        figure = Figure((4.2 * columns, 3.8 * rows), layout="constrained")
        for panel, (output, level) in enumerate(sources, 1):
            fidelity(first, figure.add_subplot(rows, columns, panel), output=output, level=level)
        yield "fidelities", figure
