"""`mfosemo check`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import PROBLEM, Commands, add_command


def register(commands: Commands) -> None:
    summary = "run one cheap evaluation and show what was read"
    details = "It spends no budget and touches no study. Exits with 1 if the evaluation fails."
    parser = add_command(commands, "check", _check, summary, details, study=False)
    parser.add_argument("problem", metavar="PROBLEM", help=PROBLEM)
    parser.add_argument("inputs", metavar="NAME=VALUE", nargs="*", help="default: the middle of each input's range")
    parser.add_argument(
        "--fidelity", metavar="LEVEL", help="a level's name or number, or a value of the range (default: the cheapest)"
    )


def _check(arguments: Namespace) -> int:
    from mfosemo_jax.cli import _dry_run
    from mfosemo_jax.cli._loading import load

    problem, settings, _ = load(arguments)
    x, fidelity = _dry_run.design(problem, arguments.inputs), _dry_run.fidelity(problem, arguments.fidelity)
    return 0 if _dry_run.show(problem, settings, x, fidelity) else 1
