"""The paper's score: the true hypervolume of the Pareto set of a posterior mean, over a random grid of designs."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import moocore
import numpy as np

import mfosemo_jax as mf
from benchmarks import scoring, store
from benchmarks.ledger import Ledger
from benchmarks.methods.kriging import Kriging
from benchmarks.paper.protocol import EXPERIMENTS, GRID
from benchmarks.problems.case import Case
from benchmarks.store import Record

# From a run and a number of its first evaluations to the predicted losses at some designs.
Model = Callable[[Ledger, int, np.ndarray], np.ndarray]
REFERENCES = ("tight", "loose")


@functools.cache
def _grid(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The designs that every run recommends from, and their true values. A table's are its rows."""
    x = case.from_unit(np.random.default_rng(0).random((GRID, case.inputs))) if case.rows is None else case.rows
    return x, case.values(x)


def _volumes(case: Case, y: np.ndarray, references: list[list[float]]) -> list[float]:
    """The hypervolume up to each reference point. Equal ones are worked out once."""
    each = {
        corner: scoring.hypervolume(
            dataclasses.replace(case, problem=dataclasses.replace(case.problem, reference=corner)), y
        )
        for corner in set(map(tuple, references))
    }
    return [float(f"{each[tuple(corner)]:.6g}") for corner in references]


def truth(case: Case, name: str) -> Record:
    """The problem's own reference and the grid's worst values, and up to each what the true front and the grid give."""
    y, tight = _grid(case)[1], list(case.problem.reference)
    loose = (case.signs * np.maximum(np.nanmax(case.signs * y, axis=0), case.signs * tight)).tolist()
    best = [store.truths()[name]["hypervolume"]] * 2
    if loose != tight:
        (best[1],) = _volumes(case, y if case.rows is not None else mf.problems.true_front(name), [loose])
    return {"references": [tight, loose], "hypervolume": best, "grid": _volumes(case, y, [tight, loose])}


def kriging(ledger: Ledger, count: int, x: np.ndarray) -> np.ndarray:
    """The baselines' model."""
    case, losses = ledger.case, ledger.case.losses(ledger.y[:count])
    sound = np.isfinite(losses).all(axis=1)
    return Kriging(case.to_unit(ledger.x[:count][sound]), losses[sound]).mean(case.to_unit(x))


def own_model(method: mf.Method) -> Model:
    """The model of a method of this library, fitted afresh."""

    def mean(ledger: Ledger, count: int, x: np.ndarray) -> np.ndarray:
        size = max(64, 1 << (count - 1).bit_length())
        optimizer = mf.optimizer(ledger.case.problem, method=method, capacity=size)
        state = optimizer.init(jax.random.key(0))
        # Each size of batch would compile anew. So the rows are repeated to fill the state, and the copies struck out.
        rows = [np.resize(table[:count], (size, table.shape[1])) for table in (ledger.x, ledger.fidelity, ledger.y)]
        filled, real = optimizer.observe(state, *rows).rows, np.arange(size) < count
        state = state._replace(rows=filled._replace(used=real, observed=real))
        return np.asarray(optimizer.predict(state, x).mean) * ledger.case.signs

    return mean


def score(ledger: Ledger, name: str, model: Model) -> Record:
    """A run's hypervolumes at the checkpoints, by reference. One that has ended keeps its last.

    `blind` is what as many designs as it recommends in the end would give, if they were taken with no model.
    """
    case, experiment, references = ledger.case, EXPERIMENTS[name], store.truths()[on_grid(name)]["references"]
    x, y = _grid(case)

    @functools.cache
    def recommended(count: int) -> tuple[list[float], int]:
        best = moocore.is_nondominated(model(ledger, count, x)) if count else np.zeros(len(x), bool)
        return _volumes(case, y[best], references), best.sum()

    volumes, sizes = zip(
        *(recommended(ledger.count(cost / experiment.objectives)) for cost in experiment.checkpoints), strict=True
    )
    blind = np.random.default_rng(sizes).permutation(y)[: sizes[-1]]
    return {"cost": experiment.checkpoints, "volumes": volumes, "blind": _volumes(case, blind, references)}


def crowding(ledger: Ledger) -> float:
    """The greatest share of a run's queries that lie within 0.02 of one of its designs, in the unit cube."""
    unit = ledger.case.to_unit(ledger.x)
    return float((np.abs(unit[:, None] - unit[None]).max(axis=2) <= 0.02).mean(axis=1).max())


def on_grid(name: str) -> str:
    """The name that `truth` is stored under."""
    return f"{name} on its grid"
