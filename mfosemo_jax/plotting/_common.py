"""What the plots share: colours, axes, and the checks of their arguments."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from mfosemo_jax import _checks
from mfosemo_jax._problem import Objective, Output
from mfosemo_jax._problem.levels import level_numbers
from mfosemo_jax._results.result import Result
from mfosemo_jax._space.text import printable
from mfosemo_jax._trials import values

# Blue and orange stay apart in every common kind of colour blindness.
PREDICTED, UNCERTAIN, MEASURED = "#0072b2", "#c3ddef", "#d55e00"
DEVIATIONS = 2
_LONGEST_LINE, _LONGEST_NAME = 48, 128


def axes(ax: Axes | None, projection: str = "rectilinear") -> Any:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot  # chooses a back end, which a report on a server does without

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {ax!r:.80}.")
    if (ax.name == "3d") != (projection == "3d"):
        raise ValueError(f"This plot needs axes made with projection={projection!r}, not {ax.name!r}.")
    return ax


def plain(name: str) -> str:
    """A user's text as matplotlib shows it letter for letter. Between two dollar signs it would parse a formula."""
    text, half = printable(name), _LONGEST_NAME // 2
    text = text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[-half:]}"
    return textwrap.fill(text, _LONGEST_LINE).replace("$", r"\$")


def goal(objective: Objective) -> str:
    """What is wanted of an objective."""
    if objective.target is not None:
        return f"target {objective.target:.10g}"
    return "maximise" if objective.maximize else "minimise"


def level_name(output: Output, level: int) -> str:
    """A fidelity's name, or words for one that has none."""
    return fidelity_name(output, level_numbers(output)[level])


def fidelity_name(output: Output, number: float) -> str:
    """Words for a level's index or a range's value."""
    if output.fidelity_range:
        return f"fidelity {number:.10g}"
    if output.levels:
        return output.levels[int(number)]
    return "top fidelity" if number == len(output.costs) - 1 else f"fidelity {number:g}"


def one_result(result: Result) -> Result:
    """A result that has something to show."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be one Result, not a {type(result).__name__}. Use study.result(), or one seed of a sweep."
        )
    if not any(map(values.has_values, result.trials)):
        raise ValueError("There is nothing to plot: nothing has been measured.")
    return result


def many_results(results: Result | Sequence[Result]) -> list[Result]:
    """One result, or several of one problem, as a list."""
    found: list[Any] = [results] if isinstance(results, Result) or not hasattr(results, "__len__") else list(results)
    if not found or not all(isinstance(result, Result) for result in found):
        raise TypeError(f"results must be a Result, a sweep or a list of Results, not {results!r:.80}.")
    goals = {tuple((o.name, o.maximize, o.target) for o in result.problem.objectives) for result in found}
    if len(goals) > 1:
        raise ValueError("These results have different objectives. Plot each problem on its own.")
    return found


def position(what: str, name: str, outputs: Sequence[Output]) -> int:
    """Where the output of that name stands."""
    names = [output.name for output in outputs]
    return names.index(_checks.option(what, name, names))
