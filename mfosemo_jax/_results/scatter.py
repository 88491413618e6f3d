"""What the scatter of manufacture does to a design: the share of parts that keep the limits, and how they vary."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mfosemo_jax._problem import Problem
from mfosemo_jax._results import designs
from mfosemo_jax._results.findings import INTERVAL, Findings, Floats
from mfosemo_jax._results.limits import Limits
from mfosemo_jax._space import layout_of

_PARTS = 1024
HIGHEST_YIELD = 0.999  # so many parts cannot tell a higher one from it
_DEVIATIONS = NormalDist().inv_cdf(INTERVAL[-1])


class Yields(NamedTuple):
    """A row for each design.

    Attributes:
        expected: The share of parts that keep every limit, averaged over the model's doubt.
        lower, upper: That share if every output lies at the worse, or at the better, end of its 90% interval.
        each: The expected share that keeps each output's limits.
        spread: Each output's standard deviation among the parts.
    """

    expected: Floats
    lower: Floats
    upper: Floats
    each: Floats
    spread: Floats


def has_tolerances(problem: Problem) -> bool:
    """Whether any input scatters."""
    return bool(layout_of(problem.space).gather("scatter").any())


def check_tolerances(problem: Problem) -> None:
    """Refuse a question about scatter where there is none."""
    if not has_tolerances(problem):
        raise ValueError(
            "A yield needs the scatter of manufacture, but no input has a tolerance. Give one as a standard deviation, "
            "as in Real(5, 12, tolerance=0.2), or tolerance = 0.2 in a problem file."
        )


def rounded_down(shares: Floats) -> Floats:
    """Yields as they are shown: none is said to reach a figure that it misses, or one that the parts cannot tell."""
    return np.minimum(np.floor(1000 * shares + 1e-9) / 1000, HIGHEST_YIELD)


def yields(result: Findings, numbers: Floats, limits: Limits) -> Yields:
    """The yields of some designs. The same parts are drawn around each, so that their yields compare fairly."""
    from scipy.special import ndtri  # slow to import
    from scipy.stats import qmc

    layout, outputs = layout_of(result.problem.space), len(result.problem.outputs)
    check_tolerances(result.problem)
    scatter, log = layout.gather("scatter"), layout.gather("log")
    normal = np.zeros((_PARTS, len(scatter)))
    normal[:, scatter > 0] = ndtri(qmc.Sobol(np.count_nonzero(scatter), scramble=False).random(_PARTS) + 0.5 / _PARTS)
    rows = np.empty((len(numbers), 3 + 2 * outputs))
    centres, known = result._nearby(numbers).swapaxes(0, 1), designs.best_known(result, numbers).swapaxes(0, 1)
    for row, design, centre, own in zip(rows, numbers, centres, known, strict=True):
        parts = design + scatter * normal
        # A logarithmic input must stay positive, so it is log-normal with the same mean and deviation.
        variance = np.log1p((scatter[log] / design[log]) ** 2)
        parts[:, log] = design[log] * np.exp(np.sqrt(variance) * normal[:, log] - variance / 2)
        row[:] = _judged(result._nearby(parts), centre, own, limits)
    return Yields(rows[:, 0], rows[:, 1], rows[:, 2], *np.split(rows[:, 3:], 2, axis=1))


def _judged(parts: Floats, centre: Floats, own: Floats, limits: Limits) -> list[float]:
    """One row of `Yields`. A part has the design's `own` values, plus the change from `centre` to `parts`."""
    from scipy.special import ndtr

    unit = np.maximum(np.abs(parts - centre[1]).max(axis=(0, 1)), np.finfo(float).tiny)  # keeps the squares finite
    change, median = (parts[1] - centre[1]) / unit, own[1] + (parts[1] - centre[1])
    # The doubt about the change is that which a part has beyond the design's.
    added = ((parts[::2] - parts[1]) / unit) ** 2 - ((centre[::2] - centre[1]) / unit)[:, None] ** 2
    spread = unit * np.sqrt(change.var(axis=0) + np.maximum(added.mean(axis=(0, 1)), 0) / _DEVIATIONS**2)
    below, above = np.hypot((own[::2] - own[1])[:, None], unit * np.sqrt(np.maximum(added, 0)))

    def deviations(gap: Floats, width: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where((gap == 0) & (width == 0), np.inf, _DEVIATIONS * gap / width)  # on a limit is within it

    # A warp skews the prediction, so each side of the median has its own width.
    under = deviations(limits.upper - median, np.where(limits.upper > median, above, below))
    over = deviations(median - limits.lower, np.where(limits.lower < median, below, above))
    each, room = np.maximum(ndtr(under) + ndtr(over) - 1, 0), np.minimum(under, over).min(axis=1)
    expected = each.prod(axis=1).mean()
    lower, upper = min(expected, np.mean(room >= _DEVIATIONS)), max(expected, np.mean(room >= -_DEVIATIONS))
    return [expected, lower, upper, *each.mean(axis=0), *spread]
