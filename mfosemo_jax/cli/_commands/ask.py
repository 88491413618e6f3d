"""`mfosemo ask`."""

import contextlib
import sys
from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command, add_optimizer, add_problem


def register(commands: Commands) -> None:
    summary, details = "print the next trial as one line of JSON", "Exits with 3 if there is nothing more to ask."
    parser = add_command(commands, "ask", _ask, summary, details, solves=True)
    parser.add_argument("--budget", type=float, help="the most to spend in all, counting pending trials")
    add_problem(parser, "creates the study")
    add_optimizer(parser)


def _ask(arguments: Namespace) -> int:
    from mfosemo_jax._campaign import programs
    from mfosemo_jax.cli._studies import open_or_create, print_trial

    study = open_or_create(arguments)
    study._engine.choose = programs.choose
    with contextlib.redirect_stdout(sys.stderr):
        trial = study.ask(arguments.budget)
    if trial is None:
        waiting = len(study.pending)
        print(f"mfosemo: nothing more to ask; {study.cost:g} spent, {waiting} pending.", file=sys.stderr)
        return 3
    print_trial(study.problem, trial)
    return 0
