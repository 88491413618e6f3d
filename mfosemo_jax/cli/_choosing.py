"""The commands that help to choose a design: `report`, `pick` and `predict`."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import mfosemo_jax as mf
from mfosemo_jax import _checks
from mfosemo_jax._problem import levels
from mfosemo_jax._results import findings, picking
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import label, printable
from mfosemo_jax._tables import export
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.cli import _loading, _typed, _wording


def report(arguments: Namespace) -> int:
    """Print the full summary, and write the page and the plots."""
    study = _loading.open_existing(arguments)
    result = _loading.measured_result(study)
    print(result.summary(full=True))
    save_plots(result, Path(arguments.directory or study.path.with_name(f"{study.path.stem}-report")))
    return 0


def save_plots(results: Any, directory: Path) -> None:
    """Write the report of a result or a sweep into a directory. A sweep's page shows its first seed."""
    print()
    for path in mf.plotting.save_report(results, directory):
        print(f"Wrote {printable(str(path))}")
    try:
        _checks.require("plotly", "report")
    except ImportError as missing:
        _wording.note(f"the interactive page was not written. {missing}")
        return
    page = mf.plotting.save_page(results if isinstance(results, Result) else results[0], directory / "report.html")
    print(f"Wrote {printable(str(page))}, to open in a browser")


def pick(arguments: Namespace) -> int:
    """Print the best design within some limits."""
    limits, result = _limits(arguments), _loading.measured_result(_loading.open_existing(arguments))
    least_yield, problem = None if arguments.yield_runs else arguments.least_yield, result.problem
    picked = result.pick(arguments.best, predicted=arguments.predicted, least_yield=least_yield, **limits)
    if arguments.yield_runs:
        return _write_yield_runs(result, picked.x, arguments.yield_runs)
    if arguments.json:
        print(json.dumps({**vars(picked), "x": values.by_name(problem, picked.x)}, default=label))
        return 0
    if picked.measured:
        outputs = _measured_lines(picked.y, picked.trials, picked.std)
    else:
        chance = f" It keeps the constraints with a chance of {picked.feasibility:.0%}." * bool(problem.constraints)
        texts = {name: f"{value:.6g} (standard deviation {picked.std[name]:.2g})" for name, value in picked.y.items()}
        outputs = [f"Predicted, not measured: evaluate it before you rely on it.{chance}", *_wording.lines(texts)]
    print("Inputs:", *_wording.lines(values.input_texts(problem, picked.x)), *outputs, sep="\n", flush=True)
    print(f"\n{result.explain(picked.x, arguments.best, **limits)}")
    return 0


def predict(arguments: Namespace) -> int:
    """Print what one design would give, what was measured of it, and its yield, under the names that `Pick` has."""
    study, limits = _loading.open_existing(arguments), _limits(arguments)
    problem, layout = study.problem, layout_of(study.problem.space)
    pinned = {name: axis.value(axis.first) for name, axis in layout.axes.items() if axis.first == axis.last}
    x = layout.unflatten(layout.checked(pinned | _typed.inputs(problem, arguments.inputs)))
    result, names = _loading.measured_result(study), values.wanted_names(problem)
    if arguments.yield_runs:
        return _write_yield_runs(result, x, arguments.yield_runs)
    numbers = findings.matrix(problem, layout.stack([x]))
    lower, median, upper = findings.intervals(result, numbers)[:, 0].tolist()
    (measured,), (trials,) = findings.measured_at(result, numbers)
    y, interval = dict(zip(names, median, strict=True)), dict(zip(names, zip(lower, upper, strict=True), strict=True))
    measured_y = {name: value for name, value in zip(names, measured.tolist(), strict=True) if math.isfinite(value)}
    if arguments.json:
        found = {"x": values.by_name(problem, x), "y": y, "interval": interval, "measured_y": measured_y}
        made = picking.when_made(result, numbers, findings.limits_of(problem, **limits))
        print(json.dumps({**found, "trials": trials, **made}, default=label))
        return 0
    texts = {name: "{:.6g} ({:.6g} to {:.6g})".format(y[name], *interval[name]) for name in names}
    print("Predicted at the top fidelity, with 90% intervals:", *_wording.lines(texts), sep="\n")
    if trials:
        print(*_measured_lines(measured_y, trials, {}), sep="\n")
    print(f"\n{result.explain(x, arguments.best, **limits)}")
    return 0


def _limits(arguments: Namespace) -> dict[str, Any]:
    """The limits on the outputs, as `Result.pick` takes them."""
    for flag, words in (("--at-most", arguments.at_most), ("--at-least", arguments.at_least)):
        if not all("=" in word for word in words or ()):
            raise ValueError(f"{flag} takes an output's name and a number, as in {flag} mass=12.5.")
    return {"at_most": _typed.values(arguments.at_most) or {}, "at_least": _typed.values(arguments.at_least) or {}}


def _measured_lines(y: dict[str, float], trials: Any, std: dict[str, float]) -> list[str]:
    """A design's values at the top fidelity, and the trials that they come from. One with a `std` is an estimate."""
    heading = f"Measured at the top fidelity, in trial{'s' * (len(trials) > 1)} {', '.join(map(str, trials))}:"
    texts = {name: f"{value:.10g}" for name, value in y.items()}
    for name in filter(std.get, std):
        texts[name] = f"{y[name]:.6g} (estimated from noisy values, standard deviation {std[name]:.2g})"
    return [heading, *_wording.lines(texts)]


def _write_yield_runs(result: Result, x: Any, path: str) -> int:
    """Write a design's `yield_runs` as a new table of trials whose outputs are blank."""
    problem, runs = result.problem, result.yield_runs(x)
    if not runs:
        print("This design's yield needs no more runs, so nothing was written.")
        return 0
    _loading.check_new_file(path)
    top, names = levels.shown_fidelity(problem, problem.top_fidelity), export.trial_names(problem)
    table = export.trial_columns(problem, [Trial(0, run, top, 0, "pending", values.no_values(problem)) for run in runs])
    wanted = [*problem.space.names, *values.wanted_names(problem)]
    wanted += [names[f"fidelity_{output.name}"] for output in problem.outputs if len(output.costs) > 1]
    export.write_table({name: table[name] for name in wanted}, path)
    print(f"Wrote {len(runs)} runs to {_wording.path(path)}. Fill in their outputs, and give it to mfosemo import.")
    return 0
