"""Phrases that several commands print."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from mfosemo_jax._problem import Problem
from mfosemo_jax._space.text import printable


def note(text: str) -> None:
    """Say something on standard error, which leaves standard output to the results."""
    print("mfosemo:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def budget(problem: Problem, amount: float) -> str:
    """A budget, and how many full evaluations it pays for."""
    count = f"{round(amount / problem.full_cost, 1):.10g}"
    return f"a budget of {amount:.10g}, which pays for {count} full evaluation{'s' * (count != '1')}"


def path(file: str | Path) -> str:
    """A path as it would be typed here."""
    full = Path(file).absolute()
    return printable(shlex.quote(str(full.relative_to(Path.cwd()) if full.is_relative_to(Path.cwd()) else full)))


def lines(texts: Mapping[str, str]) -> list[str]:
    """Aligned `name = text` lines."""
    width = max(len(printable(name)) for name in texts)
    return [f"  {printable(name):<{width}} = {printable(text)}" for name, text in texts.items()]
