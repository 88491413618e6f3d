"""How far each hint was believed."""

import math
from typing import NamedTuple

import numpy as np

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
    from scipy.stats import kendalltau  # slow to import

    rows, spec, found = result._model.rows(), result._engine.setup.spec, []
    for hint, level in hints:
        correlation, expected = result._model.hinted(level)
        for at, output in enumerate(result.problem.outputs):
            if output.name in hint.y:
                top = np.flatnonzero(rows.usable[:, at] & (rows.fidelity[:, at] == spec.scheme.top[at]))
                tau = kendalltau(expected[at, top], spec.signs[at] * rows.y[top, at])[0] if len(top) > 1 else math.nan
                found.append(Believed(hint.name, output.name, abs(float(correlation[at])), float(tau), len(top)))
    return found


def hint_lines(result: Findings) -> list[str]:
    """The same in words."""
    lines = []
    for row in believed(result):
        evidence = f"it orders {(1 + row.agreement) / 2:.0%} of the pairs of {row.compared} measured values rightly"
        said = evidence if math.isfinite(row.agreement) else "too few values are measured to test it"
        lines.append(printable(f"  {row.hint}, for {row.output}: believed {row.belief:.0%}; {said}"))
    return lines
