"""The commands' arguments and help. Nothing heavy is imported here."""

import argparse
import re
from typing import Any

from mfosemo_jax import __version__

_PROBLEM = "a built-in name (see `mfosemo problems`), module:attribute or file.py:attribute"
_EPILOG = """\
examples:
  mfosemo run branin-currin --budget 24
  mfosemo run wing.py:problem --budget 200 --study wing.db --workers 8
  mfosemo ask wing.db --problem wing.py:problem
  mfosemo tell wing.db 0 '{"drag": 0.031, "lift": 1.2}'

exit codes:
  0 done   1 the evaluations failed   2 a mistake in the command or its files
  3 ask has nothing more to ask   130 interrupted
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)  # -1e-3 is no option


class _CommandParser(_Parser):
    """Lets options stand between arguments, as in `tell wing.db 4 --cost 2 1.5 7`, which argparse alone refuses."""

    _mixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._mixing:  # older Pythons parse mixed arguments by calling this method again
            return super().parse_known_args(args, namespace)
        self._mixing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._mixing = False


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="mfosemo", description="Multi-fidelity, multi-objective Bayesian optimisation.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"mfosemo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_CommandParser)

    def command(name: str, text: str, more: str = "", *, study: bool = True) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.\n{more}")
        added.add_argument("--traceback", action="store_true", help="show where in the code an error arose")
        if study:
            added.add_argument("study", metavar="STUDY", help="the study's file")
        return added

    run = command("run", "optimise a problem, then print the front and the spend per fidelity", study=False)
    run.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    run.add_argument(
        "--budget", type=float, required=True, help="the most to spend in all, in the problem's cost units"
    )
    _add_optimizer(run)
    run.add_argument("--seeds", type=int, metavar="N", help="run N seeds at once; evaluate must be JAX code")
    run.add_argument("--study", metavar="FILE", help="keep every trial in this file, and resume from it")
    run.add_argument("--workers", type=int, metavar="N", help="evaluate in N processes")
    run.add_argument("--timeout", type=float, metavar="SECONDS", help="end an evaluation that takes longer, as failed")
    run.add_argument("--max-failures", type=int, metavar="N", help="stop after N failures in a row (default: 10)")
    run.add_argument("--data", metavar="CSV", help="start from earlier measurements, which are not charged")
    run.add_argument("--plot", metavar="DIRECTORY", nargs="?", const="plots", help="write plots (default: ./plots)")
    run.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: in a terminal)")

    ask = command("ask", "print the next trial as one line of JSON", "Exits with 3 if there is nothing more to ask.")
    ask.add_argument("--budget", type=float, help="the most to spend in all, counting pending trials")
    _add_problem(ask, "creates the study")
    _add_optimizer(ask)

    tell = command("tell", "record the outcome of a trial", "Prints the trial as JSON once it is safely on disk.")
    tell.add_argument("id", metavar="ID", type=int, help="the id that ask printed")
    tell.add_argument(
        "values",
        metavar="VALUES",
        nargs="*",
        help="JSON such as '[1.5, 2]' or '{\"drag\": 1.5, \"lift\": null}', plain numbers, or - for standard input",
    )
    tell.add_argument("--cost", type=float, help="the measured cost, charged instead of the nominal one")
    outcome = tell.add_mutually_exclusive_group()
    outcome.add_argument("--failed", metavar="MESSAGE", nargs="?", const="", help="there are no values; it is charged")
    outcome.add_argument("--cancel", action="store_true", help="withdraw the trial; it is not charged")

    command("pending", "print each trial that awaits a tell as one line of JSON")

    load = command("import", "add the rows of a CSV file to a study", "Adds all of them or none, and none twice.")
    load.add_argument("table", metavar="CSV", help="a column for each input and output; see `export` for the others")
    load.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the numbers are ambiguous")
    load.add_argument("--encoding", help="such as cp1252, where the text is ambiguous")
    _add_problem(load, "creates the study")
    _add_optimizer(load)

    export = command("export", "write the trials or a front as CSV")
    export.add_argument("output", metavar="CSV", nargs="?", default="-", help="default: standard output")
    export.add_argument(
        "--table",
        choices=["trials", "front", "measured"],
        default="trials",
        help="every trial (the default), the predicted front, or the front measured at the top fidelity",
    )
    _add_problem(export, "needed for a front if it has a feasible(x) predicate")

    report = command("report", "print a study's summary and fronts, and write its plots")
    report.add_argument("directory", metavar="DIRECTORY", nargs="?", help="default: NAME-report beside NAME.db")
    _add_problem(report, "needed if it has a feasible(x) predicate")

    command("problems", "list the built-in problems", study=False)
    return parser


def _add_problem(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--problem", help=f"{_PROBLEM}; {purpose}")


def _add_optimizer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="default: 0, or the study's own")
    parser.add_argument(
        "--acquisition", metavar="RULE", help="blend, variance, front, ni, tg, or your own as module:attribute"
    )
    parser.add_argument("--paper", action="store_true", default=None, help="use the paper's exact set-up")
    parser.add_argument("--confirm", type=float, metavar="SHARE", help="of the budget, kept to confirm the front")
