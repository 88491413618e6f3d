"""`mfosemo pending`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command


def register(commands: Commands) -> None:
    add_command(commands, "pending", _pending, "print each trial that awaits a tell as one line of JSON")


def _pending(arguments: Namespace) -> int:
    from mfosemo_jax._campaign.study.api import Study
    from mfosemo_jax.cli._studies import print_trial

    study = Study(arguments.study)
    for trial in study.pending:
        print_trial(study.problem, trial)
    return 0
