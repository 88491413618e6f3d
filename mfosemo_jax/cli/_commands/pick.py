"""`mfosemo pick`."""

import json
from argparse import Namespace
from typing import TYPE_CHECKING

from mfosemo_jax.cli._arguments import Commands, add_command, add_problem
from mfosemo_jax.cli._values import parse_values

if TYPE_CHECKING:
    from mfosemo_jax._problem import Problem
    from mfosemo_jax._results.picking import Pick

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
    for flag, side in (("--at-most", "an upper"), ("--at-least", "a lower")):
        add(
            flag,
            metavar="NAME=VALUE",
            action="append",
            help=f"{side} limit on an objective or constraint; may be repeated",
        )
    add("--least-yield", type=float, metavar="SHARE", help="of parts, made with the tolerances, that keep every limit")
    add("--predicted", action="store_true", help="choose from the predicted front alone")
    add("--json", action="store_true", help="print one line of JSON")
    add_problem(parser, "needed if it has a feasible(x) predicate")


def _pick(arguments: Namespace) -> int:
    from mfosemo_jax._problem.schema import label
    from mfosemo_jax.cli._studies import inputs_by_name, measured_result, open_existing

    limits = {"at_most": _limits("--at-most", arguments.at_most), "at_least": _limits("--at-least", arguments.at_least)}
    result = measured_result(open_existing(arguments))
    picked = result.pick(arguments.best, predicted=arguments.predicted, least_yield=arguments.least_yield, **limits)
    if arguments.json:
        print(json.dumps({**vars(picked), "x": inputs_by_name(result.problem, picked.x)}, default=label))
    else:
        print(*_lines(result.problem, picked), sep="\n", flush=True)
        print(f"\n{result.explain(picked.x, arguments.best, **limits)}")
    return 0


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
