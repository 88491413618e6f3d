"""The model for questions about small changes to a design.

A Gaussian process levels off at the edge of its data, which is where the best designs lie. Its slopes there are too
flat, and yields from them too high. So an output that roughly follows a power law is divided by it, and the same kind
of model is fitted to what is left.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mfosemo_jax._results.findings import Findings, Floats, intervals
from mfosemo_jax._space import Axis, layout_of

if TYPE_CHECKING:
    from mfosemo_jax._optimizer.state import Evaluations

_WIDEST = 10  # the ratio of its bounds, beyond which an input's logarithm is too sharp for a model on a linear scale
_LEAST_EXPLAINED, _VALUES_PER_TERM = 0.5, 2


def nearby_model(result: Findings) -> Callable[[Floats], Floats]:
    """A function like `intervals`, whose differences between near designs are the better ones."""
    problem, setup, rows = result.problem, result._engine.setup, result._model.rows()
    layout = layout_of(problem.space)

    def terms(points: Floats) -> Floats:
        each = zip(layout.axes.values(), np.clip(points, -1, 2).T, strict=True)
        return np.column_stack([_terms(axis, column) for axis, column in each])

    known = terms(rows.point)
    centre = known.mean(axis=0)
    exponents = np.transpose([_exponents(known - centre, rows, index) for index in range(len(problem.outputs))])
    if not exponents.any():
        return lambda numbers: intervals(result, numbers)
    laws = np.exp((known - centre) @ exponents)
    declared = setup.spec.noise[np.arange(len(problem.outputs)), np.maximum(rows.fidelity, 0)]
    noise = np.where(np.isnan(rows.noise) & (declared > 0), declared, rows.noise)
    each = zip(rows.id.tolist(), np.where(rows.suspect, np.nan, rows.y) / laws, noise / laws, strict=True)
    trials = {trial.id: trial for trial in result.trials}
    model = result._engine.model([dataclasses.replace(trials[at], y=y, noise=noise) for at, y, noise in each], None)

    def nearby(numbers: Floats) -> Floats:
        points = setup.spec.domain.encoding.encode(layout.from_matrix(numbers.reshape(-1, len(layout.axes))), float, np)
        law = np.exp((terms(points) - centre) @ exponents)
        return intervals(result, numbers, model) * law.reshape(*numbers.shape[:-1], len(problem.outputs))

    return nearby


def _terms(axis: Axis, unit: Floats) -> Floats:
    """What the logarithm of an output is taken to be linear in, for one input's coordinates."""
    if not axis.ordered:
        return axis.position(unit, np)[:, None] == np.arange(1, axis.count)
    if axis.log or axis.labels or not 0 < axis.last <= _WIDEST * axis.first:
        return unit
    return np.log(np.maximum(axis.start + unit * axis.width, axis.first / _WIDEST))


def _exponents(terms: Floats, rows: "Evaluations", output: int) -> Floats:
    """One output's power law, which its fidelities share but for a factor. It is all 0 if the values follow none."""
    used, none = np.asarray(rows.usable[:, output]), np.zeros(terms.shape[1])
    y, level = np.asarray(rows.y[used, output]), np.asarray(rows.fidelity[used, output])
    groups = level[:, None] == np.unique(level)
    if len(y) <= _VALUES_PER_TERM * (len(none) + groups.shape[1]) or not (np.all(y > 0) or np.all(y < 0)):
        return none
    table = np.column_stack([terms[used], np.log(np.abs(y))])
    table -= groups @ (groups.T @ table / groups.sum(axis=0)[:, None])
    exponents = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-3)[0]
    before, after = (groups.T @ errors**2 for errors in (table[:, -1], table[:, -1] - table[:, :-1] @ exponents))
    return exponents if np.all((after < (1 - _LEAST_EXPLAINED) * before) | (groups.sum(axis=0) < 3)) else none
