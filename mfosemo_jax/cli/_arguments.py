"""The arguments that several commands share. Nothing heavy is imported here."""

import contextlib
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, TypeAlias

import mfosemo_jax as mf

Commands: TypeAlias = Any  # what `add_subparsers` returns, for which argparse has no public name

PROBLEM = "a .toml problem file, a built-in name (see `mfosemo problems`), module:attribute or file.py:attribute"


def add_command(
    commands: Commands,
    name: str,
    action: Callable[[Namespace], int],
    summary: str,
    details: str = "",
    *,
    study: bool = True,
    solves: bool | Callable[[Namespace], bool] = False,
) -> ArgumentParser:
    """Add a command. `study` makes a study's file its first argument; `solves` says whether it fits a model."""
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.\n{details}")
    parser.set_defaults(action=action, solves=solves if callable(solves) else lambda _: solves)
    parser.add_argument("--traceback", action="store_true", help="show where in the code an error arose")
    if study:
        parser.add_argument("study", metavar="STUDY", help="the study's file, or the .toml problem file that it is of")
        add_answers(parser)
    return parser


def add_answers(parser: ArgumentParser) -> None:
    """Add the flags that settle a change of the problem, which `answers` reads."""
    text = "go on although the problem's bounds or choices changed, keeping every trial"
    parser.add_argument("--change-space", action="store_true", default=None, help=text)
    text = "what becomes of the results that a program, a template or a file made before it changed"
    parser.add_argument("--old-results", choices=["keep", "set-aside"], help=text)


def answers(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments of `Study` that settle a change, as far as flags gave them."""
    return given(arguments, "change_space", "old_results")


def add_problem(parser: ArgumentParser, purpose: str) -> None:
    """Add `--problem`."""
    parser.add_argument("--problem", help=f"{PROBLEM}; {purpose}")


def add_sheet(parser: ArgumentParser) -> None:
    """Add `--sheet`."""
    parser.add_argument("--sheet", metavar="FILE", help="write a .csv or .xlsx to fill in and import, instead of JSON")


def add_optimizer(parser: ArgumentParser) -> None:
    """Add `--seed` and the flags that `optimizer_options` reads."""
    parser.add_argument("--seed", type=int, help="default: 0, or the study's own")
    parser.add_argument(
        "--acquisition", metavar="RULE", help="blend, variance, front, ni, tg, or your own as module:attribute"
    )
    text = "a baseline (sobol, random, parego, ehvi, mesmo, hvkg or momf), or your own Method as module:attribute"
    parser.add_argument("--method", help=text)
    parser.add_argument("--paper", action="store_true", default=None, help="use the paper's exact set-up")
    parser.add_argument(
        "--aim", choices=["measured", "predicted"], help="the front to spend for (default: measured, or the study's)"
    )
    parser.add_argument("--confirm", type=float, metavar="SHARE", help="of the budget, kept to confirm the front")
    text = "an earlier study or a table of a like problem, which guides the search; may be repeated"
    parser.add_argument("--hint", dest="hints", metavar="FILE", action="append", help=text)


def optimizer_options(arguments: Namespace) -> dict[str, Any]:
    """The optimiser's keyword arguments, as far as flags gave them."""
    from mfosemo_jax.cli._loading import load_attribute

    options = given(arguments, "acquisition", "paper", "confirm", "aim", "method")
    for name in ("acquisition", "method"):
        if ":" in options.get(name, ""):
            with contextlib.redirect_stdout(sys.stderr):
                options[name] = load_attribute(options[name])
        elif name == "method" and name in options:
            options[name] = mf.Method.baseline(options[name])
    return options


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named arguments that the user gave."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
