"""What a method bought, and the true function that it bought it from."""

import base64
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import mfosemo_jax as mf

# Designs [n, inputs] to the posterior mean [n, outputs] at the top fidelity, in the problem's own units.
Mean = Callable[[np.ndarray], np.ndarray]

_CHUNK = 32
_GRID = 2**16 - 1


@functools.cache
def _compiled(problem: mf.Problem) -> Callable:
    return jax.jit(jax.vmap(problem.evaluate))


def evaluate(problem: mf.Problem, x: np.ndarray, fidelity: np.ndarray | None = None) -> np.ndarray:
    """The problem's outputs in float64, by default at the top fidelity. Chunks of one shape compile once."""
    if not len(x):
        return np.empty((0, len(problem.outputs)))
    fidelity = np.broadcast_to(problem.top_fidelity if fidelity is None else fidelity, (len(x), len(problem.outputs)))
    chunks = np.resize(np.arange(len(x)), (-(-len(x) // _CHUNK), _CHUNK))
    x, fidelity = np.asarray(x, np.float64), np.asarray(fidelity, np.int32)
    with jax.enable_x64(True):
        values = [_compiled(problem)(x[chunk], fidelity[chunk]) for chunk in chunks]
        return np.concatenate(values)[: len(x)]


def signs(problem: mf.Problem) -> np.ndarray:
    """Factors that turn the objectives into losses."""
    return np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])


class Trajectory(NamedTuple):
    """Evaluations in the order they were bought."""

    x: np.ndarray
    fidelity: np.ndarray
    y: np.ndarray

    @classmethod
    def buy(cls, problem: mf.Problem, x: np.ndarray, fidelity: np.ndarray | None = None) -> "Trajectory":
        """Evaluate designs, by default at the top fidelity."""
        levels = np.broadcast_to(problem.top_fidelity if fidelity is None else fidelity, (len(x), len(problem.outputs)))
        return cls(np.asarray(x, np.float64), levels, evaluate(problem, x, levels))

    def head(self, count: int) -> "Trajectory":
        """The first evaluations."""
        return Trajectory(*(field[:count] for field in self))

    def then(self, later: "Trajectory") -> "Trajectory":
        """These evaluations followed by others."""
        return Trajectory(*map(np.concatenate, zip(self, later, strict=True)))

    def costs(self, problem: mf.Problem) -> np.ndarray:
        """The cost of each evaluation, in full evaluations."""
        return np.array([problem.cost(fidelity) for fidelity in self.fidelity]) / problem.full_cost

    def affordable(self, problem: mf.Problem, budget: float) -> int:
        """How many of the first evaluations `budget` full evaluations pay for."""
        return int(np.sum(np.cumsum(self.costs(problem)) <= budget + 1e-9))

    def encode(self, problem: mf.Problem) -> dict[str, str]:
        """A digit per fidelity, and 16 bits in base64 per coordinate or table row. Values follow from those."""
        if isinstance(problem.space, mf.Candidates):
            codes = np.array([np.abs(problem.space.rows - x).sum(axis=1).argmin() for x in self.x])
        else:
            codes = np.round(self.x * _GRID)
        x = base64.b64encode(codes.astype("<u2").tobytes()).decode()
        return {"x": x, "fidelity": "".join(map(str, self.fidelity.ravel()))}

    @classmethod
    def decode(cls, problem: mf.Problem, record: dict[str, Any]) -> "Trajectory":
        """Undo `encode`."""
        codes = np.frombuffer(base64.b64decode(record["x"]), "<u2")
        if isinstance(problem.space, mf.Candidates):
            x = problem.space.rows[codes]
        else:
            x = codes.reshape(-1, len(problem.space.names)) / _GRID
        return cls.buy(problem, x, np.array(list(record["fidelity"]), int).reshape(len(x), len(problem.outputs)))


class Method(NamedTuple):
    """A way to spend a budget, and the model that turns what it bought into a posterior mean.

    Attributes:
        search: `(problem, seed, budget) -> (trajectory, means)`. `means` maps a number of evaluations to the mean
            that the method held then; where it has no entry, `model` makes one. Ours also take `most`, a limit on
            the number of evaluations.
    """

    search: Callable[..., tuple[Trajectory, dict[int, Mean]]]
    model: Callable[[mf.Problem, Trajectory], Mean]
