"""`mfosemo ask`."""

import contextlib
import sys
from argparse import Namespace

import mfosemo_jax as mf
from mfosemo_jax.cli._arguments import Commands, add_command, add_optimizer, add_problem, add_sheet


def register(commands: Commands) -> None:
    summary, details = (
        "print the next trials, each as one line of JSON",
        "Exits with 3 if there is nothing more to ask.",
    )
    add = (parser := add_command(commands, "ask", _ask, summary, details, solves=True)).add_argument
    add("--count", type=int, default=1, metavar="N", help="ask for up to N trials, to evaluate side by side")
    add_sheet(parser)
    add("--folders", action="store_true", help="write each trial's folder, with its decks and a script trial.sh")
    add("--budget", type=float, help="the most to spend in all, counting pending trials; the study remembers it")
    add_problem(parser, "creates the study")
    add_optimizer(parser)


def _ask(arguments: Namespace) -> int:
    from mfosemo_jax import _checks
    from mfosemo_jax.cli import _logs, _sheets, _wording
    from mfosemo_jax.cli._studies import given_problem, open_or_create, print_trial, simulator_of

    count = _checks.integer("--count", arguments.count, 1)
    if arguments.sheet is not None:
        _sheets.check_sheet(arguments.sheet)
    given = given_problem(arguments)
    simulator = simulator_of(given, "--folders") if arguments.folders else None
    study = open_or_create(arguments, given)
    trials: list[mf.Trial] = []
    while len(trials) < count:
        with contextlib.redirect_stdout(sys.stderr):
            trial = study.ask(arguments.budget)
        if trial is None:
            limit = "" if study.budget is None else f" The study has {_wording.budget(study.problem, study.budget)}."
            after = f" after these {len(trials)}" if trials else ""
            _wording.note(f"nothing more to ask{after}; {study.cost:g} spent, {len(study.pending)} pending.{limit}")
            break
        folder = {}
        if simulator:
            if (written := _logs.write_folder(study, simulator, trial)) is None:
                continue
            trial, folder = written[0], {"folder": str(written[1])}
        trials.append(trial)
        if arguments.sheet is None:
            print_trial(study.problem, trial, **folder)
            sys.stdout.flush()
    if trials and arguments.sheet is not None:
        _sheets.write_sheet(study, trials, arguments.sheet)
    return 0 if trials else 3
