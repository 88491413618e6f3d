"""`mfosemo export`."""

import sys
from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command, add_problem


def register(commands: Commands) -> None:
    summary = "write the trials or a front as CSV or .xlsx"
    parser = add_command(commands, "export", _export, summary, solves=lambda arguments: arguments.table != "trials")
    parser.add_argument(
        "output", metavar="FILE", nargs="?", default="-", help="a .csv or .xlsx (default: standard output)"
    )
    parser.add_argument(
        "--table",
        choices=["trials", "front", "measured"],
        default="trials",
        help="every trial (the default), the predicted front, or the front measured at the top fidelity",
    )
    add_problem(parser, "needed for a front if it has a feasible(x) predicate")


def _export(arguments: Namespace) -> int:
    from mfosemo_jax._space.text import printable
    from mfosemo_jax._tables import export
    from mfosemo_jax.cli._studies import measured_result, open_existing

    study = open_existing(arguments)
    if arguments.table == "trials":
        columns = export.trial_columns(study.problem, study.trials)
    else:
        columns = measured_result(study)._columns(arguments.table)
    if arguments.output == "-":
        sys.stdout.flush()
        text = export.to_text(columns)
        if sys.stdout.isatty():
            text = "\n".join(map(printable, text.split("\r\n")))
        sys.stdout.buffer.write(text.encode())
    else:
        export.write_table(columns, arguments.output)
    return 0
