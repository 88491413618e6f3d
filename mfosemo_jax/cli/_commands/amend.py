"""`mfosemo amend`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command
from mfosemo_jax.cli._values import add_fidelity, add_values, parse_fidelity, parse_values


def register(commands: Commands) -> None:
    summary = "correct or withdraw what a trial was told"
    details = "What is not given stays. The study keeps the old trial on record, and the new one is printed as JSON."
    add = (parser := add_command(commands, "amend", _amend, summary, details)).add_argument
    add("id", metavar="ID", type=int, help="the trial's id")
    add_values(parser)
    add("--withdraw", action="store_true", help="forget the values; the trial is still charged")
    add_fidelity(parser)
    add("--cost", type=float, help="the cost to charge")
    add("--noise", metavar="NAME=VALUE", action="append", help="the standard error of an output; may be repeated")
    add("--reason", metavar="TEXT", default="", help="a note for the record")


def _amend(arguments: Namespace) -> int:
    from mfosemo_jax.cli._logs import read_piped
    from mfosemo_jax.cli._studies import open_existing, print_trial

    if arguments.withdraw and arguments.values:
        raise ValueError("Give the values or --withdraw, not both.")
    if not (arguments.values or arguments.withdraw or arguments.fidelity or arguments.noise) and arguments.cost is None:
        raise ValueError("Give something to correct: the values, --withdraw, --fidelity, --cost or --noise.")
    study = open_existing(arguments)
    fidelity = parse_fidelity(study.problem, arguments.fidelity) if arguments.fidelity else None
    if arguments.values == ["-"]:
        y = read_piped(study, fidelity or study._log.trial(arguments.id).fidelity, whole=False)
    else:
        y = None if arguments.withdraw else parse_values(arguments.values) if arguments.values else ...
    trial = study.amend(
        arguments.id,
        y,
        fidelity=fidelity,
        cost=arguments.cost,
        noise=parse_values(arguments.noise) if arguments.noise else None,
        reason=arguments.reason,
    )
    print_trial(study.problem, trial)
    return 0
