"""`mfosemo predict`."""

import json
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from mfosemo_jax.cli._arguments import Commands, add_command, add_problem

if TYPE_CHECKING:
    from mfosemo_jax._problem import Problem
    from mfosemo_jax._results.result import Result

_DETAILS = """\
It gives each output at the top fidelity with a 90% interval, the limits that the design breaks, what holds it back
and, if the inputs have tolerances, its yield. Nothing is evaluated.

example:
  mfosemo predict wing.db chord=1.2 span=8 skin=carbon"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "predict", _predict, "say what one design would give", _DETAILS, solves=True)
    parser.add_argument(
        "inputs", metavar="NAME=VALUE", nargs="+", help="each input that is neither pinned nor inactive"
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON")
    add_problem(parser, "needed if it has a feasible(x) predicate")


def _predict(arguments: Namespace) -> int:
    from mfosemo_jax._problem.schema import label
    from mfosemo_jax.cli import _wording
    from mfosemo_jax.cli._studies import inputs_by_name, measured_result, open_existing

    study = open_existing(arguments)
    x = _design(study.problem, arguments.inputs)
    result = measured_result(study)
    found = _answer(result, x)
    if arguments.json:
        print(json.dumps({"x": inputs_by_name(study.problem, x), **found}, default=label))
        return 0
    texts = {name: "{:.6g} ({:.6g} to {:.6g})".format(y, *found["interval"][name]) for name, y in found["y"].items()}
    print("Predicted at the top fidelity, with 90% intervals:", *_wording.lines(texts), sep="\n")
    if found["trials"]:
        print(*_wording.measured_lines(found["measured_y"], found["trials"]), sep="\n")
    print(f"\n{result.explain(x)}")
    return 0


def _design(problem: "Problem", words: list[str]) -> Any:
    from mfosemo_jax import _checks
    from mfosemo_jax._space import layout_of

    layout, given = layout_of(problem.space), {}
    for word in words:
        if "=" not in word:
            raise ValueError(f"Give each input as name=value, as in {problem.space.names[0]}=1.5, not {word!r:.80}.")
        fitting = [name for name in layout.axes if word.startswith(f"{name}=")]  # a name may hold an equals sign
        name = _checks.option("input", max(fitting, key=len, default=word.partition("=")[0]), layout.axes)
        if name in given:
            raise ValueError(f"Input {name!r} is given twice.")
        given[name] = layout.axes[name].read(name, word[len(name) + 1 :])
    pinned = {name: axis.first for name, axis in layout.axes.items() if axis.first == axis.last}
    return layout.unflatten(layout.complete(pinned | given))


def _answer(result: "Result", x: Any) -> dict[str, Any]:
    """The prediction, what was measured of the design, and its yield, under the names that `Pick` has for them."""
    from mfosemo_jax._results import designs, findings, picking
    from mfosemo_jax._results.limits import limits_of
    from mfosemo_jax._space import layout_of

    problem, names = result.problem, [output.name for output in result.problem.outputs]
    numbers = designs.matrix(problem, layout_of(problem.space).stack([x]))
    lower, median, upper = findings.intervals(result, numbers)[:, 0].tolist()
    (measured,), (trials,) = designs.measured_at(result, numbers)
    return {
        "y": dict(zip(names, median, strict=True)),
        "interval": dict(zip(names, zip(lower, upper, strict=True), strict=True)),
        "measured_y": {name: y for name, y in zip(names, measured.tolist(), strict=True) if math.isfinite(y)},
        "trials": trials,
        **picking.when_made(result, numbers, limits_of(problem)),
    }
