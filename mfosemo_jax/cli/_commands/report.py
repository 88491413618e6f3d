"""`mfosemo report`."""

from argparse import Namespace
from pathlib import Path

from mfosemo_jax.cli._arguments import Commands, add_command, add_problem


def register(commands: Commands) -> None:
    summary = "print a study's fronts and how far to trust them, and write an interactive page and plots"
    parser = add_command(commands, "report", _report, summary, "It may be used while a run goes on.", solves=True)
    parser.add_argument("directory", metavar="DIRECTORY", nargs="?", help="default: NAME-report beside NAME.db")
    add_problem(parser, "needed if it has a feasible(x) predicate")


def _report(arguments: Namespace) -> int:
    from mfosemo_jax.cli._pictures import save_plots
    from mfosemo_jax.cli._studies import measured_result, open_existing

    study = open_existing(arguments)
    result = measured_result(study)
    print(result.summary(full=True))
    save_plots(result, Path(arguments.directory or study.path.with_name(f"{study.path.stem}-report")))
    return 0
