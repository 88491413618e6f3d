"""Phrases that several commands print."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfosemo_jax._problem import Problem
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import printable


def note(text: str) -> None:
    """Say something on standard error, which leaves standard output to the results."""
    print("mfosemo:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def budget(problem: Problem, amount: float) -> str:
    """A budget, and how many full evaluations it buys."""
    count = f"{round(amount / problem.full_cost, 1):.10g}"
    return f"a budget of {amount:.10g}, which buys {count} full evaluation{'s' * (count != '1')}"


def path(file: str | Path) -> str:
    """A path as it would be typed here."""
    full = Path(file).absolute()
    return printable(shlex.quote(str(full.relative_to(Path.cwd()) if full.is_relative_to(Path.cwd()) else full)))


def input_lines(problem: Problem, x: Any) -> list[str]:
    """A design's inputs with all their digits, leaving out those that do not matter in it."""
    layout = layout_of(problem.space)
    numbers = dict(zip(layout.axes, layout.flatten(x), strict=True))
    active = layout.active(numbers)
    return lines({name: axis.text(axis.value(numbers[name])) for name, axis in layout.axes.items() if active[name]})


def measured_lines(y: Mapping[str, float], trials: Sequence[int], std: Mapping[str, float] | None = None) -> list[str]:
    """A design's values at the top fidelity, and the trials that they come from. One with a `std` is an estimate."""
    heading = f"Measured at the top fidelity, in trial{'s' * (len(trials) > 1)} {', '.join(map(str, trials))}:"
    texts = {name: f"{value:.10g}" for name, value in y.items()}
    for name, deviation in (std or {}).items():
        if deviation:
            texts[name] = f"{y[name]:.6g} (estimated from noisy values, standard deviation {deviation:.2g})"
    return [heading, *lines(texts)]


def lines(texts: Mapping[str, str]) -> list[str]:
    """Aligned `name = text` lines."""
    width = max(len(printable(name)) for name in texts)
    return [f"  {printable(name):<{width}} = {printable(text)}" for name, text in texts.items()]
