"""`mfosemo pending`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command, add_sheet


def register(commands: Commands) -> None:
    add_sheet(add_command(commands, "pending", _pending, "print each trial that awaits a tell as one line of JSON"))


def _pending(arguments: Namespace) -> int:
    from mfosemo_jax.cli import _sheets
    from mfosemo_jax.cli._studies import open_existing, print_trial

    study = open_existing(arguments)
    if arguments.sheet is not None:
        _sheets.check_sheet(arguments.sheet)
        _sheets.write_sheet(study, study.pending, arguments.sheet)
        return 0
    for trial in study.pending:
        print_trial(study.problem, trial)
    return 0
