"""A run's report as files: its plots, and one HTML page whose scripts in `assets` draw a `_record`."""

import html
import json
import math
import os
import string
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfosemo_jax import _checks
from mfosemo_jax._results.assessment import main_sources
from mfosemo_jax._results.result import Result
from mfosemo_jax._tables import export
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._curves import hypervolume, spend
from mfosemo_jax.plotting._record import describe
from mfosemo_jax.plotting._views import fidelity, front

_MOST_REFITTED_SEEDS = 8  # each point of a predicted curve fits a model and searches it
_PANELS_PER_ROW = 3
_SCRIPTS = ("common", "answers", "charts", "cards", "tables", "front", "parallel", "limits", "curves", "main")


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

    if sources := [(source.output, source.fidelity) for source in main_sources(first)]:
        columns = min(len(sources), _PANELS_PER_ROW)
        rows = math.ceil(len(sources) / columns)
        figure = Figure((4.2 * columns, 3.8 * rows), layout="constrained")
        for panel, (output, level) in enumerate(sources, 1):
            fidelity(first, figure.add_subplot(rows, columns, panel), output=output, level=level)
        yield "fidelities", figure


def save_page(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write an interactive report as one HTML file that needs no network, and return its path.

    It needs the `report` extra. An older page is replaced only once the new one is whole.
    """
    _checks.require("plotly", "report")
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The page's name must end in .html, not be {target.name!r}.")
    text = render(describe(_common.one_result(result)))
    target.parent.mkdir(parents=True, exist_ok=True)
    export.replace_file(target, text.encode(errors="backslashreplace"))
    return target


def render(record: Mapping[str, Any]) -> str:
    """The page of a record."""
    assets = resources.files(__package__) / "assets"
    data = json.dumps(_finite(record), separators=(",", ":"), allow_nan=False)
    return string.Template((assets / "page.html").read_text("utf-8")).substitute(
        title=html.escape(record["title"]),
        style=(assets / "page.css").read_text("utf-8"),
        record=data.replace("<", r"\u003c"),  # so that no text can end the element
        plotly=_checks.require("plotly.offline", "report").get_plotlyjs(),
        script="\n".join(['"use strict";', *((assets / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)]),
    )


def _finite(value: Any) -> Any:
    """JSON has no arrays, no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
