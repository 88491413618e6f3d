"""The limits on a design's outputs: the problem's constraints, and those that a user adds when choosing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem
from mfosemo_jax._results.findings import Floats

ByName = Mapping[str, float] | None


class Limits(NamedTuple):
    """The least and the greatest value of each output, which are infinite where it has no limit."""

    lower: Floats
    upper: Floats

    @property
    def limited(self) -> NDArray[np.bool_]:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def kept(self, y: Floats) -> NDArray[np.bool_]:
        """Which values are within their limits. One that is not known is."""
        return ~((y < self.lower) | (y > self.upper))

    def words(self, index: int) -> str:
        """One output's limits, as in "at most 160"."""
        lower, upper = self.lower[index], self.upper[index]
        if np.isfinite(lower) and np.isfinite(upper):
            return f"from {lower:.10g} to {upper:.10g}"
        return f"at least {lower:.10g}" if np.isfinite(lower) else f"at most {upper:.10g}"


def limits_of(problem: Problem, at_most: ByName = None, at_least: ByName = None) -> Limits:
    """The problem's constraints, and a user's limits wherever those are tighter."""
    lower, upper = _given(problem, "at_least", at_least, -np.inf), _given(problem, "at_most", at_most, np.inf)
    for index, constraint in enumerate(problem.constraints, len(problem.objectives)):
        lower[index] = max(lower[index], -np.inf if constraint.lower is None else constraint.lower)
        upper[index] = min(upper[index], np.inf if constraint.upper is None else constraint.upper)
    for output, low, high in zip(problem.outputs, lower, upper, strict=True):
        if low > high:
            raise ValueError(f"{output.name!r} cannot be both at least {low:.10g} and at most {high:.10g}.")
    return Limits(lower, upper)


def _given(problem: Problem, what: str, limits: ByName, free: float) -> Floats:
    names = [output.name for output in problem.outputs]
    if limits is not None and not isinstance(limits, Mapping):
        raise TypeError(f"{what} must be a dict such as {{{names[-1]!r}: 2.5}}, not {limits!r:.80}.")
    bounds, kind = np.full(len(names), free), "objective" + " or constraint" * bool(problem.constraints)
    for name, limit in (limits or {}).items():
        bounds[names.index(_checks.option(kind, name, names))] = _checks.number(f"The limit on {name!r}", limit)
    return bounds
