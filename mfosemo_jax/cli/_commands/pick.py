"""`mfosemo pick`."""

import json
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from mfosemo_jax.cli._arguments import Commands, add_command, add_problem
from mfosemo_jax.cli._values import parse_values

if TYPE_CHECKING:
    from mfosemo_jax._problem import Problem
    from mfosemo_jax._results.picking import Pick
    from mfosemo_jax._results.result import Result

_DETAILS = """\
A measured design is preferred. If none is within the limits, a predicted one is given and marked as such.
It also says what holds the design back and, if the inputs have tolerances, its yield.

examples:
  mfosemo pick wing.db                            a balanced design
  mfosemo pick wing.db drag --at-least lift=1.2   the least drag that gives this lift
  mfosemo pick wing.db drag --least-yield 0.99    the least drag if 99% of parts must keep the constraints"""


def register(commands: Commands) -> None:
    add = (parser := add_command(commands, "pick", _pick, "choose one design", _DETAILS, solves=True)).add_argument
    add("best", metavar="OBJECTIVE", nargs="?", help="the one to make best (default: balance all of them)")
    add_limits(parser)
    add("--least-yield", type=float, metavar="SHARE", help="of parts, made with the tolerances, that keep every limit")
    add_yield_runs(parser)
    add("--predicted", action="store_true", help="choose from the predicted front alone")
    add("--json", action="store_true", help="print one line of JSON")
    add_problem(parser, "needed if it has a feasible(x) predicate")


def _pick(arguments: Namespace) -> int:
    from mfosemo_jax._problem.schema import label
    from mfosemo_jax.cli._studies import inputs_by_name, measured_result, open_existing

    limits = given_limits(arguments)
    result = measured_result(open_existing(arguments))
    if arguments.yield_runs:
        best = result.pick(arguments.best, predicted=arguments.predicted, **limits)
        return write_yield_runs(result, best.x, arguments.yield_runs)
    picked = result.pick(arguments.best, predicted=arguments.predicted, least_yield=arguments.least_yield, **limits)
    if arguments.json:
        print(json.dumps({**vars(picked), "x": inputs_by_name(result.problem, picked.x)}, default=label))
    else:
        print(*_lines(result.problem, picked), sep="\n", flush=True)
        print(f"\n{result.explain(picked.x, arguments.best, **limits)}")
    return 0


def add_yield_runs(parser: ArgumentParser) -> None:
    """The option that asks for `write_yield_runs`."""
    words = "write a table of the runs that the design's yield waits for, to fill in and import"
    parser.add_argument("--yield-runs", metavar="FILE", help=words)


def write_yield_runs(result: "Result", x: Any, path: str) -> int:
    """Write a design's `yield_runs` as a new table of trials whose outputs are blank."""
    from pathlib import Path

    from mfosemo_jax._problem import levels
    from mfosemo_jax._tables import export
    from mfosemo_jax._trials import values
    from mfosemo_jax._trials.trial import Trial
    from mfosemo_jax.cli import _wording

    problem, runs = result.problem, result.yield_runs(x)
    if not runs:
        print("This design's yield needs no more runs, so nothing was written.")
        return 0
    if Path(path).expanduser().exists():
        raise FileExistsError(f"{path} exists and may hold results, so it was not overwritten. Give another name.")
    top, names = levels.shown_fidelity(problem, problem.top_fidelity), export.trial_names(problem)
    table = export.trial_columns(problem, [Trial(0, run, top, 0, "pending", values.no_values(problem)) for run in runs])
    wanted = [*problem.space.names, *(output.name for output in problem.outputs)]
    wanted += [names[f"fidelity_{output.name}"] for output in problem.outputs if len(output.costs) > 1]
    export.write_table({name: table[name] for name in wanted}, path)
    print(f"Wrote {len(runs)} runs to {_wording.path(path)}. Fill in their outputs, and give it to mfosemo import.")
    return 0


def add_limits(parser: ArgumentParser) -> None:
    """The options that `given_limits` reads."""
    for flag, side in (("--at-most", "an upper"), ("--at-least", "a lower")):
        words = f"{side} limit on an objective or constraint; may be repeated"
        parser.add_argument(flag, metavar="NAME=VALUE", action="append", help=words)


def given_limits(arguments: Namespace) -> dict[str, Any]:
    """The limits on the outputs, as `Result.pick` takes them."""
    return {"at_most": _limits("--at-most", arguments.at_most), "at_least": _limits("--at-least", arguments.at_least)}


def _limits(flag: str, words: list[str] | None) -> dict[str, float]:
    if not all("=" in word for word in words or ()):
        raise ValueError(f"{flag} takes an output's name and a number, as in {flag} mass=12.5.")
    return parse_values(words) if words else {}


def _lines(problem: "Problem", picked: "Pick") -> list[str]:
    from mfosemo_jax.cli import _wording

    if picked.measured:
        outputs = _wording.measured_lines(picked.y, picked.trials, picked.std)
    else:
        chance = f" It keeps the constraints with a chance of {picked.feasibility:.0%}." * bool(problem.constraints)
        texts = {name: f"{value:.6g} (standard deviation {picked.std[name]:.2g})" for name, value in picked.y.items()}
        outputs = [f"Predicted, not measured: evaluate it before you rely on it.{chance}", *_wording.lines(texts)]
    return ["Inputs:", *_wording.input_lines(problem, picked.x), *outputs]
