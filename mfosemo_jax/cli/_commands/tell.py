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
    outcome.add_argument("--failed", metavar="MESSAGE", nargs="?", const="", help="there are no values; it is charged")
    outcome.add_argument("--cancel", action="store_true", help="withdraw the trial; it is not charged")


def _tell(arguments: Namespace) -> int:
    from mfosemo_jax._study.api import Study
    from mfosemo_jax._trials import values
    from mfosemo_jax.cli._studies import print_trial

    if bool(arguments.values) + (arguments.failed is not None) + arguments.cancel != 1:
        raise ValueError("Give exactly one of: the values, --failed, --cancel.")
    if arguments.cancel and arguments.cost is not None:
        raise ValueError("A cancelled trial is not charged. To charge it, use --failed with --cost.")
    if arguments.noise and not arguments.values:
        raise ValueError("--noise is the standard error of the values, so give those too.")
    if arguments.fidelity and not arguments.values:
        raise ValueError("--fidelity is that of the values, so give those too.")
    study = Study(arguments.study)
    if arguments.cancel:
        trial = study.cancel(arguments.id)
    elif arguments.failed is not None:
        trial = study.fail(arguments.id, arguments.failed, cost=arguments.cost)
    else:
        used = parse_fidelity(study.problem, arguments.fidelity) if arguments.fidelity else None
        wanted = values.wanted_names(study.problem, used or study._log.trial(arguments.id).fidelity)
        y = parse_values(arguments.values, values.wanted_names(study.problem), wanted)
        noise = parse_values(arguments.noise) if arguments.noise else None
        trial = study.tell(arguments.id, y, cost=arguments.cost, noise=noise, fidelity=used)
    print_trial(study.problem, trial)
    return 0
