"""The arguments of every command. Nothing heavy is imported here, so `--help` is quick."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from typing import Any

from mfosemo_jax import __version__

_PROBLEM = "a .toml problem file, a built-in name (see `mfosemo problems`), module:attribute or file.py:attribute"
_CREATES, _PREDICATE = f"{_PROBLEM}; creates the study", f"{_PROBLEM}; needed if it has a feasible(x) predicate"
_EPILOG = """\
examples:
  mfosemo init wing.toml
  mfosemo run wing.toml --workers 8
  mfosemo report wing.toml
  mfosemo pick wing.toml mass --at-most deflection=5 --least-yield 0.99
  mfosemo predict wing.toml chord=1.2 span=8
  mfosemo run branin-currin --budget 24
  mfosemo ask wing.db --problem wing.py:problem --budget 200
  mfosemo tell wing.db 0 drag=0.031 lift=1.2

exit codes:
  0 done   1 the evaluations failed   2 a mistake in the command or its files
  3 ask has nothing more to ask   130 interrupted
"""
_PICK = """\
A measured design is preferred. If none is within the limits, a predicted one is given and marked as such.
It also says what holds the design back and, if the inputs have tolerances, its yield.

examples:
  mfosemo pick wing.db                            a balanced design
  mfosemo pick wing.db drag --at-least lift=1.2   the least drag that gives this lift
  mfosemo pick wing.db drag --least-yield 0.99    the least drag if 99% of parts must keep the constraints"""
_PREDICT = """\
It gives each output at the top fidelity with a 90% interval, the limits that the design breaks, what holds it back
and, if the inputs have tolerances, its yield. Nothing is evaluated.

example:
  mfosemo predict wing.db chord=1.2 span=8 skin=carbon"""
_REREAD = """\
It fills in a new output, corrects what a new pattern reads differently, and takes in the jobs of a queue that have
ended. If the study is lost, it is rebuilt. It runs no program. Exits with 1 if some output could not be read."""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)  # -1e-3 is no option


class _Command(_Parser):
    """One command. Its options may stand between its arguments, as in `tell wing.db 4 --cost 2 1.5 7`."""

    _mixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._mixing:  # older Pythons parse mixed arguments by calling this method again
            return super().parse_known_args(args, namespace)
        self._mixing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._mixing = False

    def add(self, name: str, metavar: str | None, text: str, **settings: Any) -> None:
        """Add an argument that takes a value."""
        self.add_argument(name, metavar=metavar, help=text, **settings)

    def flag(self, name: str, text: str, **settings: Any) -> None:
        """Add an option that takes none."""
        self.add_argument(name, help=text, **{"action": "store_true", **settings})

    def pairs(self, name: str, text: str) -> None:
        """Add an option that gives a value by name."""
        self.add(name, "NAME=VALUE", f"{text}; may be repeated", action="append")


def build_parser() -> ArgumentParser:
    """The parser of every command. A command's `action` names its module and its function, which returns its exit code.

    `solves` says whether it fits a model.
    """
    about = "Multi-fidelity, multi-objective Bayesian optimisation."
    parser = _Parser(prog="mfosemo", description=about, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"mfosemo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_Command)

    def command(action: str, summary: str, details: str = "", *, study: bool = True, solves: bool = False) -> _Command:
        name, description = action.partition(".")[2].rstrip("_"), f"{summary[0].upper()}{summary[1:]}.\n{details}"
        own: Any = commands.add_parser(name, help=summary, description=description)
        own.set_defaults(action=action, solves=solves)
        own.flag("--traceback", "show where in the code an error arose")
        if study:
            own.add("study", "STUDY", "the study's file, or the .toml problem file that it is of")
            _add_answers(own)
        return own

    for add in (_add_running, _add_choosing, _add_asking, _add_tables):
        add(command)
    command("_running.problems", "list the built-in problems", study=False)
    return parser


def _add_running(command: Any) -> None:
    summary, details = "write an example problem file to start from", "A small simulator is written beside it."
    init = command("_running.init", summary, details, study=False)
    init.add("file", "FILE", "default: problem.toml", nargs="?", default="problem.toml")

    details = "It spends no budget and touches no study. Exits with 1 if the evaluation fails."
    check = command("_check.check", "run one cheap evaluation and show what was read", details, study=False)
    check.add("problem", "PROBLEM", _PROBLEM)
    check.add("inputs", "NAME=VALUE", "default: the middle of each input's range", nargs="*")
    check.add("--fidelity", "LEVEL", "a level's name or number, or a value of the range (default: the cheapest)")

    summary = "optimise a problem, then print the front and the spend per fidelity"
    run = command("_running.run", summary, study=False, solves=True)
    run.add("problem", "PROBLEM", _PROBLEM)
    run.add("--budget", None, "the most to spend in all, in the problem's cost units (default: its file's)", type=float)
    _add_optimizer(run)
    _add_answers(run)
    run.add("--seeds", "N", "run N seeds at once; evaluate must be JAX code", type=int)
    run.add("--study", "FILE", "keep every trial in this file, and resume from it (default for NAME.toml: NAME.db)")
    run.add("--workers", "N", "evaluate in N processes", type=int)
    run.add("--timeout", "SECONDS", "end an evaluation that takes longer, as failed", type=float)
    run.add("--grace", "SECONDS", "that a solver has between TERM and KILL (default: 5)", type=float)
    text = "charge each evaluation its seconds, so that the budget is in seconds (default: the file's, or the study's)"
    run.flag("--measure-time", text, action=BooleanOptionalAction)
    run.add("--max-failures", "N", "stop after N failures in a row (default: 10)", type=int)
    text = "end early once more spending is unlikely to add this share of hypervolume (default: 0.01)"
    run.add("--stop", "SHARE", text, type=float, nargs="?", const=0.01)
    run.add("--data", "CSV", "start from earlier measurements, which are not charged")
    run.add("--plot", "DIRECTORY", "write the report there (default: ./plots)", nargs="?", const="plots")
    run.flag("--progress", "show a bar (default: in a terminal)", action=BooleanOptionalAction)


def _add_choosing(command: Any) -> None:
    summary = "print a study's fronts and how far to trust them, and write an interactive page and plots"
    report = command("_choosing.report", summary, "It may be used while a run goes on.", solves=True)
    report.add("directory", "DIRECTORY", "default: NAME-report beside NAME.db", nargs="?")

    pick = command("_choosing.pick", "choose one design", _PICK, solves=True)
    pick.add("best", "OBJECTIVE", "the one to make best (default: balance all of them)", nargs="?")
    pick.add("--least-yield", "SHARE", "of parts, made with the tolerances, that keep every limit", type=float)
    pick.flag("--predicted", "choose from the predicted front alone")

    predict = command("_choosing.predict", "say what one design would give", _PREDICT, solves=True)
    predict.add("inputs", "NAME=VALUE", "each input that is neither pinned nor inactive", nargs="+")
    predict.add("--best", "OBJECTIVE", "the one that is held back (default: the first)")

    for each in (pick, predict):
        each.pairs("--at-most", "an upper limit on an objective or constraint")
        each.pairs("--at-least", "a lower limit on an objective or constraint")
        each.add("--yield-runs", "FILE", "write a table of the runs that the yield waits for, to fill in and import")
        each.flag("--json", "print one line of JSON")
    for each in (report, pick, predict):
        each.add("--problem", None, _PREDICATE)


def _add_asking(command: Any) -> None:
    details = "Exits with 3 if there is nothing more to ask."
    ask = command("_asking.ask", "print the next trials, each as one line of JSON", details, solves=True)
    ask.add("--count", "N", "ask for up to N trials, to evaluate side by side", type=int, default=1)
    ask.pairs("--fixed", "hold an input at this value in these trials")
    ask.flag("--folders", "write each trial's folder, with its decks and a script trial.sh")
    ask.add("--budget", None, "the most to spend in all, counting pending trials; the study remembers it", type=float)
    ask.add("--problem", None, _CREATES)
    _add_optimizer(ask)

    details = "Prints the trial as JSON once it is safely on disk."
    tell = command("_asking.tell", "record the outcome of a trial", details)
    _add_outcome(tell)
    tell.add("--folder", "DIRECTORY", "read the folder that ask --folders wrote, or a copy of it", nargs="?", const="")
    tell.add("--failed", "MESSAGE", "there are no values; it is charged", nargs="?", const="")
    tell.flag("--cancel", "withdraw the trial; it is not charged")

    for each in (ask, command("_asking.pending", "print each trial that awaits a tell as one line of JSON")):
        each.add("--sheet", "FILE", "write a .csv or .xlsx to fill in and import, instead of JSON")

    details = "What is not given stays. The study keeps the old trial on record, and the new one is printed as JSON."
    amend = command("_asking.amend", "correct or withdraw what a trial was told", details)
    _add_outcome(amend)
    amend.flag("--withdraw", "forget the values; the trial is still charged")
    amend.add("--reason", "TEXT", "a note for the record", default="")


def _add_tables(command: Any) -> None:
    reread = command("_exchanging.reread", "read the trials' kept outputs again", _REREAD, study=False)
    reread.add("problem", "PROBLEM", "a .toml problem file")
    reread.add("--study", "FILE", "default for NAME.toml: NAME.db")
    _add_answers(reread)
    _add_optimizer(reread)

    details = "A row settles the trial that it answers, or is added. All rows are imported or none, and none twice."
    read = command("_exchanging.import_", "take in the results in a CSV file or an .xlsx workbook", details)
    read.add("table", "TABLE", "a column for each input and output, or for the ids and the outputs")
    read.flag("--dry-run", "change nothing, and show how each column and row would be read")
    read.add("--column", "HEADER=NAME", "what a column means; HEADER= ignores it; may be repeated", action="append")
    read.add("--fidelity", "LEVELS", "that of the rows which state none, or one per output between commas")
    read.add("--sheet", "NAME", "the workbook's sheet, where several hold such a table")
    read.add("--percent", None, "whether 5%% is the number 5 or the fraction 0.05", choices=["number", "fraction"])
    read.add("--decimal", "MARK", ". or , where the numbers are ambiguous", choices=[".", ","])
    read.add("--encoding", None, "such as cp1251, if the text is neither Unicode nor cp1252")
    read.add("--problem", None, _CREATES)
    _add_optimizer(read)

    export = command("_exchanging.export", "write the trials or a front as CSV or .xlsx")
    export.add("output", "FILE", "a .csv or .xlsx (default: standard output)", nargs="?", default="-")
    text = "every trial (the default), the predicted front, or the front measured at the top fidelity"
    export.add("--table", None, text, choices=["trials", "front", "measured"], default="trials")
    export.add("--problem", None, _PREDICATE)


def _add_outcome(command: _Command) -> None:
    command.add("id", "ID", "the id that ask printed", type=int)
    text = "name=value for each output, the numbers in order, JSON, or - to read a program's output from standard input"
    command.add("values", "VALUES", text, nargs="*")
    command.add("--cost", None, "the measured cost, charged instead of the nominal one", type=float)
    command.pairs("--noise", "this result's standard error of an output")
    command.pairs("--made", "an input as the design was really made")
    command.add("--fidelity", "LEVELS", "the level or value that was really used, or one per output between commas")


def _add_answers(command: _Command) -> None:
    text = "go on although the problem's bounds or choices changed, keeping every trial"
    command.flag("--change-space", text, default=None)
    text = "what becomes of the results that a program, a template or a file made before it changed"
    command.add("--old-results", None, text, choices=["keep", "set-aside"])


def _add_optimizer(command: _Command) -> None:
    command.add("--seed", None, "default: 0, or the study's own", type=int)
    command.add("--acquisition", "NAME", "blend, variance, front, ni, tg, or your own as module:attribute")
    text = "a baseline (sobol, random, parego, ehvi, mesmo, hvkg or momf), or your own Method as module:attribute"
    command.add("--method", None, text)
    command.flag("--paper", "use the paper's exact set-up", default=None)
    text = "the front to spend for (default: measured, or the study's)"
    command.add("--aim", None, text, choices=["measured", "predicted"])
    command.add("--confirm", "SHARE", "of the budget, kept to confirm the front", type=float)
    text = "an earlier study or a table of a like problem, which guides the search; may be repeated"
    command.add("--hint", "FILE", text, dest="hints", action="append")
