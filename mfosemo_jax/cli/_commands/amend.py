"""`mfosemo amend`."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from mfosemo_jax.cli._arguments import Commands, add_command
from mfosemo_jax.cli._values import add_values, parse_values

if TYPE_CHECKING:
    from mfosemo_jax._problem import Problem


def register(commands: Commands) -> None:
    summary = "correct or withdraw what a trial was told"
    details = "What is not given stays. The study keeps the old trial on record, and the new one is printed as JSON."
    add = (parser := add_command(commands, "amend", _amend, summary, details)).add_argument
    add("id", metavar="ID", type=int, help="the trial's id")
    add_values(parser)
    add("--withdraw", action="store_true", help="forget the values; the trial is still charged")
    add("--fidelity", metavar="LEVELS", help="the level that was really used, or one per output between commas")
    add("--cost", type=float, help="the cost to charge")
    add("--noise", metavar="NAME=VALUE", action="append", help="the standard error of an output; may be repeated")
    add("--reason", metavar="TEXT", default="", help="a note for the record")


def _amend(arguments: Namespace) -> int:
    from mfosemo_jax._campaign.study.api import Study
    from mfosemo_jax.cli._studies import print_trial

    if arguments.withdraw and arguments.values:
        raise ValueError("Give the values or --withdraw, not both.")
    if not (arguments.values or arguments.withdraw or arguments.fidelity or arguments.noise) and arguments.cost is None:
        raise ValueError("Give something to correct: the values, --withdraw, --fidelity, --cost or --noise.")
    study = Study(arguments.study)
    names = [output.name for output in study.problem.outputs]
    trial = study.amend(
        arguments.id,
        None if arguments.withdraw else parse_values(arguments.values, names) if arguments.values else ...,
        fidelity=_fidelity(study.problem, arguments.fidelity) if arguments.fidelity else None,
        cost=arguments.cost,
        noise=parse_values(arguments.noise) if arguments.noise else None,
        reason=arguments.reason,
    )
    print_trial(study.problem, trial)
    return 0


def _fidelity(problem: "Problem", text: str) -> Any:
    from mfosemo_jax._problem.levels import read_level

    words = text.split(",")
    if len(words) == 1:
        return [read_level(output, text) if len(output.costs) > 1 else 0 for output in problem.outputs]
    if len(words) != len(problem.outputs):
        names = [output.name for output in problem.outputs]
        raise ValueError(f"--fidelity takes one level, or one for each of {names}, not {text!r}.")
    return list(map(read_level, problem.outputs, words))
