"""`mfosemo problems`."""

from argparse import Namespace

import mfosemo_jax as mf
from mfosemo_jax.cli._arguments import Commands, add_command


def register(commands: Commands) -> None:
    add_command(commands, "problems", _problems, "list the built-in problems", study=False)


def _problems(arguments: Namespace) -> int:
    print(*mf.problems.names(), sep="\n")
    return 0
