"""A problem as every method meets it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mfosemo_jax as mf

_CHUNK = 32


@functools.cache
def _compiled(evaluate: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(lambda x, fidelity, named: evaluate(x, fidelity, **named), (0, 0, None)))


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem and its true values. A design is a row of numbers in the order and the units of the problem's inputs.

    Attributes:
        exact: Whether the values are a function's, and not noisy or measured ones.
        args: What tells this case from the others that share its `evaluate`.
        simulate: For a simulator that is not JAX code, `(design, level, seed) -> values`. With a seed of `None` it
            gives the values without their noise.
    """

    problem: mf.Problem
    exact: bool = True
    args: Any = None
    simulate: Callable[[np.ndarray, int, int | None], np.ndarray] | None = None

    @property
    def inputs(self) -> int:
        return len(self.problem.space.names)

    @property
    def rows(self) -> np.ndarray | None:
        """A table's designs."""
        return self.problem.space.rows if isinstance(self.problem.space, mf.Candidates) else None

    @property
    def signs(self) -> np.ndarray:
        """Factors that turn the objectives into losses."""
        return np.array([-1.0 if objective.maximize else 1.0 for objective in self.problem.objectives])

    @functools.cached_property
    def ladder(self) -> np.ndarray:
        """Fidelity vectors `[rungs, outputs]` that raise all outputs together, from the cheapest to the top."""
        rungs = [
            each.fidelity_range.rungs if each.fidelity_range else range(len(each.costs))
            for each in self.problem.outputs
        ]
        return np.array([[own[min(step, len(own) - 1)] for own in rungs] for step in range(max(map(len, rungs)))])

    @functools.cached_property
    def axes(self) -> list[mf.Real | mf.Integer]:
        """Each input's range and scale."""
        space = self.problem.space
        if isinstance(space, mf.Space):
            return list(space.parameters.values())
        lower, upper = (space.lower, space.upper) if self.rows is None else (self.rows.min(0), self.rows.max(0))
        return [mf.Real(low, high if high > low else low + 1) for low, high in zip(lower, upper, strict=True)]

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The designs at points `[n, inputs]` of the unit cube. Each value of an integer gets an equal share."""
        columns = []
        for axis, share in zip(self.axes, unit.T, strict=True):
            if isinstance(axis, mf.Integer):
                columns.append(np.minimum(axis.lower + np.floor(share * (axis.upper - axis.lower + 1)), axis.upper))
            elif axis.log:
                columns.append(axis.lower * (axis.upper / axis.lower) ** share)
            else:
                columns.append(axis.lower + share * (axis.upper - axis.lower))
        return np.column_stack(columns)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Undo `from_unit`."""
        columns = []
        for axis, value in zip(self.axes, x.T, strict=True):
            if isinstance(axis, mf.Integer):
                columns.append((value - axis.lower + 0.5) / (axis.upper - axis.lower + 1))
            elif axis.log:
                columns.append(np.log(value / axis.lower) / np.log(axis.upper / axis.lower))
            else:
                columns.append((value - axis.lower) / (axis.upper - axis.lower))
        return np.clip(np.column_stack(columns), 0, 1)

    def price(self, fidelity: np.ndarray) -> float:
        """The cost of an evaluation, in full evaluations."""
        return self.problem.cost(fidelity) / self.problem.full_cost

    def values(self, x: np.ndarray, fidelity: np.ndarray | None = None, seed: int | None = None) -> np.ndarray:
        """The outputs `[n, outputs]` of designs, in float64: by default the true ones at the top fidelity."""
        fidelity = self.ladder[-1] if fidelity is None else fidelity
        if not len(x):
            return np.empty((0, len(fidelity)))
        if self.simulate:
            return np.array([self.simulate(design, fidelity[0], seed) for design in x])
        space, evaluate, found = self.problem.space, _compiled(self.problem.evaluate), []
        named = {} if self.args is None else {"args": self.args}
        with jax.enable_x64(True):
            for chunk in np.resize(x, (-(-len(x) // _CHUNK), _CHUNK, self.inputs)):  # one shape compiles once
                designs = dict(zip(space.names, chunk.T, strict=True)) if isinstance(space, mf.Space) else chunk
                found.append(evaluate(designs, np.tile(fidelity, (_CHUNK, 1)), named))
            return np.concatenate(found)[: len(x)]

    def violations(self, y: np.ndarray) -> np.ndarray:
        """A column for each bound of each constraint, which is at most 0 where the bound is met."""
        columns = [
            sign * (column - bound)
            for column, each in zip(y.T[len(self.signs) :], self.problem.constraints, strict=True)
            for sign, bound in ((-1, each.lower), (1, each.upper))
            if bound is not None
        ]
        return np.reshape(columns, (len(columns), len(y))).T

    def losses(self, y: np.ndarray) -> np.ndarray:
        """The objectives as losses, which are infinite in rows that failed or break a constraint."""
        good = np.isfinite(y).all(axis=1) & (self.violations(y) <= 0).all(axis=1)
        return np.where(good[:, None], y[:, : len(self.signs)] * self.signs, np.inf)
