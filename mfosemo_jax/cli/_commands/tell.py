"""`mfosemo tell`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command
from mfosemo_jax.cli._values import add_values, parse_values


def register(commands: Commands) -> None:
    summary, details = "record the outcome of a trial", "Prints the trial as JSON once it is safely on disk."
    parser = add_command(commands, "tell", _tell, summary, details)
    parser.add_argument("id", metavar="ID", type=int, help="the id that ask printed")
    add_values(parser)
    parser.add_argument("--cost", type=float, help="the measured cost, charged instead of the nominal one")
    outcome = parser.add_mutually_exclusive_group()
    outcome.add_argument("--failed", metavar="MESSAGE", nargs="?", const="", help="there are no values; it is charged")
    outcome.add_argument("--cancel", action="store_true", help="withdraw the trial; it is not charged")


def _tell(arguments: Namespace) -> int:
    from mfosemo_jax._campaign.study.api import Study
    from mfosemo_jax.cli._studies import print_trial

    if bool(arguments.values) + (arguments.failed is not None) + arguments.cancel != 1:
        raise ValueError("Give exactly one of: the values, --failed, --cancel.")
    if arguments.cancel and arguments.cost is not None:
        raise ValueError("A cancelled trial is not charged. To charge it, use --failed with --cost.")
    study = Study(arguments.study)
    if arguments.cancel:
        trial = study.cancel(arguments.id)
    elif arguments.failed is not None:
        trial = study.fail(arguments.id, arguments.failed, cost=arguments.cost)
    else:
        trial = study.tell(arguments.id, parse_values(arguments.values), cost=arguments.cost)
    print_trial(study.problem, trial)
    return 0
