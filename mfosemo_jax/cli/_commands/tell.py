"""`mfosemo tell`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command
from mfosemo_jax.cli._values import add_fidelity, add_values, parse_fidelity, parse_values


def register(commands: Commands) -> None:
    summary, details = "record the outcome of a trial", "Prints the trial as JSON once it is safely on disk."
    parser = add_command(commands, "tell", _tell, summary, details)
    parser.add_argument("id", metavar="ID", type=int, help="the id that ask printed")
    add_values(parser)
    parser.add_argument("--cost", type=float, help="the measured cost, charged instead of the nominal one")
    text = "this result's standard error of an output; may be repeated"
    parser.add_argument("--noise", metavar="NAME=VALUE", action="append", help=text)
    add_fidelity(parser)
    outcome = parser.add_mutually_exclusive_group()
    text = "read the folder that ask --folders wrote, or a copy of it"
    outcome.add_argument("--folder", metavar="DIRECTORY", nargs="?", const="", help=text)
    outcome.add_argument("--failed", metavar="MESSAGE", nargs="?", const="", help="there are no values; it is charged")
    outcome.add_argument("--cancel", action="store_true", help="withdraw the trial; it is not charged")


def _tell(arguments: Namespace) -> int:
    from mfosemo_jax.cli import _logs
    from mfosemo_jax.cli._studies import given_problem, open_existing, print_trial, simulator_of

    has_values = bool(arguments.values) + (arguments.folder is not None)
    if has_values + (arguments.failed is not None) + arguments.cancel != 1:
        raise ValueError("Give exactly one of: the values, --folder, --failed, --cancel.")
    if arguments.cancel and arguments.cost is not None:
        raise ValueError("A cancelled trial is not charged. To charge it, use --failed with --cost.")
    if arguments.noise and not has_values:
        raise ValueError("--noise is the standard error of the values, so give those too.")
    if arguments.fidelity and not has_values:
        raise ValueError("--fidelity is that of the values, so give those too.")
    study = open_existing(arguments)
    if arguments.cancel:
        trial = study.cancel(arguments.id)
    elif arguments.failed is not None:
        trial = study.fail(arguments.id, arguments.failed, cost=arguments.cost)
    else:
        used = parse_fidelity(study.problem, arguments.fidelity) if arguments.fidelity else None
        asked, message, passed = study._log.trial(arguments.id), "", None
        if arguments.folder is not None:
            simulator = simulator_of(given_problem(arguments), "--folder")
            y, message, passed = _logs.read_folder(study, simulator, asked, arguments.folder)
        elif arguments.values == ["-"]:
            y = _logs.read_piped(study, used or asked.fidelity)
        else:
            y = parse_values(arguments.values)
        noise = parse_values(arguments.noise) if arguments.noise else None
        trial = study._tell(arguments.id, y, arguments.cost, noise, used, message, passed)
    print_trial(study.problem, trial)
    return 0
