"""Builds the parser from the modules in `_commands`."""

import argparse
import importlib
import pkgutil
import re
from typing import Any

from mfosemo_jax import __version__
from mfosemo_jax.cli import _commands

# The order of `--help`: that in which a user needs them. A command that is not named here comes last.
_ORDER = (
    "init",
    "check",
    "run",
    "report",
    "pick",
    "predict",
    "ask",
    "tell",
    "pending",
    "amend",
    "reread",
    "import_",
    "export",
    "problems",
)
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
    names = [module.name for module in pkgutil.iter_modules(_commands.__path__)]
    for name in sorted(names, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER)):
        importlib.import_module(f"{_commands.__name__}.{name}").register(commands)
    return parser
