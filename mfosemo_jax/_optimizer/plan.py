"""Everything about an optimiser that is fixed before tracing. Equal plans share compiled code."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._gp.kernels import KERNELS
from mfosemo_jax._gp.model import Model
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.encoding import encoding_of
from mfosemo_jax._space import Candidates
from mfosemo_jax._space.encoding import Encoding
from mfosemo_jax.acquisition import Rule
from mfosemo_jax.acquisition._fidelities import Menu

# Finite spaces up to this size, and tables of any size, are scored in full.
_MOST_LISTED = 2048
_TARGETS = 32

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Plan:
    """A problem, without its simulator, and the settings."""

    problem: Problem
    rule: Rule
    kernel: str
    samples: int
    confirm: float
    paper: bool

    @functools.cached_property
    def encoding(self) -> Encoding:
        return encoding_of(self.problem)

    @functools.cached_property
    def menu(self) -> Menu:
        return Menu(self.problem)

    @functools.cached_property
    def model(self) -> Model:
        return Model(KERNELS[self.kernel], self.menu.levels, self.paper)

    @property
    def objectives(self) -> int:
        return len(self.problem.objectives)

    @property
    def outputs(self) -> int:
        return len(self.problem.outputs)

    @property
    def sign(self) -> NDArray[np.int8]:
        """Turns the user's values into ones to maximise, and back. Constraints keep their sign."""
        objectives = [1 if objective.maximize else -1 for objective in self.problem.objectives]
        return np.array(objectives + [1] * len(self.problem.constraints), np.int8)

    @property
    def noisy(self) -> NDArray[np.bool_]:
        """The outputs that are worth evaluating twice."""
        return np.array([bool(output.noise) for output in self.problem.outputs])

    @property
    def listed(self) -> bool:
        """Whether searches visit every design."""
        return isinstance(self.problem.space, Candidates) or (self.encoding.size or math.inf) <= _MOST_LISTED

    @property
    def directions(self) -> int:
        """How many targets each sampled front gives."""
        return math.ceil(_TARGETS / self.samples)

    @functools.cached_property
    def design(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The initial design: for each query, the number of its Sobol point and its fidelity vector.

        The paper takes 5 points at each lower fidelity and 1 at the top. The default takes 1 at each higher fidelity,
        at a point it also has at the lowest: further costly points are worth more once the model can place them.
        """
        lowest, middle = (5, 5) if self.paper else (max(5, self.encoding.dimension + 2), 1)
        above = [[*np.repeat(np.arange(1, top), middle), top] if top else [] for top in self.menu.top]
        extra = max(map(len, above))
        if self.paper and not extra:
            lowest = 1
        fidelity = np.array([[0] * (lowest + extra - len(levels)) + levels for levels in above], np.int32).T
        point = np.arange(len(fidelity), dtype=np.int32)
        if not self.paper:
            point[lowest:] = 0
        return point, fidelity

    def admits(self, unit: Float[Array, "c d"], rows: Int[Array, " c"] | None = None) -> Bool[Array, " c"]:
        """Whether the problem's known predicate holds at each point."""
        if self.problem.feasible is None:
            return jnp.ones(len(unit), bool)
        return jax.vmap(self.problem.feasible)(self.encoding.decode(unit, rows=rows))


def compiled(*static: int) -> Callable[[_Function], _Function]:
    """Compile a function of a plan. Accelerators round matrix products unless asked for the highest precision."""

    def wrap(function: _Function) -> _Function:
        @functools.wraps(function)
        def precise(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        return cast(_Function, jax.jit(precise, static_argnums=(0, *static)))

    return wrap
