"""How far each hint was believed."""

import math
from typing import NamedTuple

from mfosemo_jax._results.findings import Findings
from mfosemo_jax._space.text import printable


class Believed(NamedTuple):
    """A row of `Result.hints`."""

    hint: str
    output: str
    belief: float
    agreement: float
    compared: int


def believed(result: Findings) -> list[Believed]:
    """Every hint's outputs that the problem has too."""
    if not (hints := result._engine.hints):
        return []
    agreement, count, belief = (table.tolist() for table in result._model.hint_beliefs())
    return [
        Believed(
            hint.name, output.name, belief[row][at], agreement[row][at] if count[at] > 1 else math.nan, int(count[at])
        )
        for row, hint in enumerate(hints)
        for at, output in enumerate(result.problem.outputs)
        if output.name in hint.y
    ]


def hint_lines(result: Findings) -> list[str]:
    """The same in words."""
    lines = []
    for row in believed(result):
        evidence = f"it orders {(1 + row.agreement) / 2:.0%} of the pairs of {row.compared} measured values rightly"
        said = evidence if row.compared > 1 else "too few values are measured to test it"
        lines.append(printable(f"  {row.hint}, for {row.output}: believed {row.belief:.0%}; {said}"))
    return lines
