"""The problem that a user describes: a space, outputs with their costs, and a simulator."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mfosemo_jax import _checks, _limits
from mfosemo_jax._space import Box, Candidates, Space

Noise = float | Literal["learn"] | None


def _settle_output(output: "Objective | Constraint") -> None:
    """Check and normalise the fields that objectives and constraints share."""
    _checks.names("The name of an objective or constraint", [output.name])
    costs = _checks.vector(f"costs of {output.name!r}", output.costs)
    _limits.check(f"fidelities of {output.name!r}", len(costs), _limits.FIDELITIES)
    if min(costs) <= 0:
        raise ValueError(f"costs of {output.name!r} must be positive, not {list(costs)}.")
    if any(low > high for low, high in itertools.pairwise(costs)):
        raise ValueError(f"costs of {output.name!r} must run from the cheapest fidelity up, not {list(costs)}.")
    object.__setattr__(output, "costs", costs)
    if isinstance(output.noise, str):
        _checks.option("noise", output.noise, ["learn"])
    elif output.noise is not None:
        noise = _checks.number(f"noise of {output.name!r}", output.noise)
        if noise < 0:
            raise ValueError(f"noise of {output.name!r} is a standard deviation and cannot be negative: {noise}.")
        object.__setattr__(output, "noise", noise)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A quantity to minimise, or to maximise with `maximize=True`.

    Attributes:
        costs: The cost of each fidelity, cheapest first. The last fidelity is the truth.
        noise: `None` if a repeat gives the same value (roughness is still learned, as a small noise), `0` to
            interpolate, a standard deviation, or `"learn"`. Only the last two allow an evaluation to be repeated.
    """

    name: str
    costs: Sequence[float] = (1.0,)
    maximize: bool = False
    noise: Noise = None

    def __post_init__(self) -> None:
        _settle_output(self)
        if not isinstance(self.maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, not {self.maximize!r}.")


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A simulator output whose top fidelity must lie from `lower` to `upper`. Other fields are as in `Objective`."""

    name: str
    costs: Sequence[float] = (1.0,)
    lower: float | None = None
    upper: float | None = None
    noise: Noise = None

    def __post_init__(self) -> None:
        _settle_output(self)
        for bound in ("lower", "upper"):
            if getattr(self, bound) is not None:
                object.__setattr__(self, bound, _checks.number(f"{bound} of {self.name!r}", getattr(self, bound)))
        if self.lower is None and self.upper is None:
            raise ValueError(f"Constraint {self.name!r} needs a bound: give lower, upper or both.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"Constraint {self.name!r} has reversed or equal bounds: {self.lower} and {self.upper}.")


@dataclasses.dataclass(frozen=True, repr=False)
class Problem:
    """What to optimise. Problems with equal fields are equal, and share compiled code.

    Attributes:
        evaluate: `(x, fidelity) -> values`, with one fidelity and one value per output: the objectives, then the
            constraints. NaN or infinity marks a failure. Optional for ask and tell.
        reference: The worst value of interest of each objective. Inferred if not given.
        constraints: Outputs that must stay within bounds and are known only by evaluating them.
        feasible: A known predicate `x -> bool`, written with `jax.numpy`. No query breaks it.
        coupled: One simulator gives all outputs at one fidelity and is paid once.
        normalize_costs: Count each output's cost as a share of its top cost. `False` counts the user's own units.
    """

    space: Box | Space | Candidates
    objectives: Sequence[Objective]
    evaluate: Callable[[Any, Any], Any] | None = None
    reference: Sequence[float] | None = None
    _: dataclasses.KW_ONLY
    constraints: Sequence[Constraint] = ()
    feasible: Callable[[Any], Any] | None = None
    coupled: bool = False
    normalize_costs: bool = True
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.space, Box | Space | Candidates):
            raise TypeError(f"space must be a Box, a Space or Candidates, not {self.space!r}.")
        for field, kind in (("objectives", Objective), ("constraints", Constraint)):
            given = getattr(self, field)
            if not isinstance(given, Sequence) or not all(isinstance(item, kind) for item in given):
                raise TypeError(f"{field} must be a list of {kind.__name__}, not {given!r}.")
            object.__setattr__(self, field, tuple(given))
        if not self.objectives:
            raise ValueError("objectives must hold at least one Objective.")
        _limits.check("objectives and constraints", len(self.outputs), _limits.OUTPUTS)
        _checks.names("Names of inputs and outputs", [*self.space.names, *(output.name for output in self.outputs)])
        for field in ("evaluate", "feasible"):
            if getattr(self, field) is not None and not callable(getattr(self, field)):
                raise TypeError(f"{field} must be a function, not {getattr(self, field)!r}.")
        if self.reference is not None:
            object.__setattr__(self, "reference", _checks.vector("reference", self.reference))
            if len(self.reference) != len(self.objectives):
                raise ValueError(
                    f"reference needs one value for each of {len(self.objectives)} objectives, "
                    f"not {len(self.reference)}."
                )
        if self.coupled and len({tuple(output.costs) for output in self.outputs}) > 1:
            raise ValueError("With coupled=True one simulator gives every output, so their costs must be the same.")

    def __hash__(self) -> int:
        return hash((self.space, self.outputs, self.coupled))  # the functions need not be hashable

    @property
    def outputs(self) -> tuple[Objective | Constraint, ...]:
        """The objectives, then the constraints: the order of `fidelity` and `y`."""
        return (*self.objectives, *self.constraints)

    @property
    def top_fidelity(self) -> tuple[int, ...]:
        """The fidelity vector of a full evaluation."""
        return tuple(len(output.costs) - 1 for output in self.outputs)

    @property
    def full_cost(self) -> float:
        """The cost of one evaluation with every output at its top fidelity."""
        return self.cost(self.top_fidelity)

    def cost(self, fidelity: ArrayLike) -> float:
        """The cost of one evaluation at a fidelity vector, in the budget's units."""
        levels = check_fidelity(self, fidelity)
        return math.fsum(costs[level] for costs, level in zip(output_costs(self), levels, strict=True))

    def __repr__(self) -> str:
        lines = [f"Problem {self.name!r}" if self.name else "Problem", f"  space: {self.space!r}"]
        for output in self.outputs:
            if isinstance(output, Objective):
                goal = f"{'maximise' if output.maximize else 'minimise'} {output.name!r}"
            else:
                bounds = (("at least", output.lower), ("at most", output.upper))
                goal = f"keep {output.name!r} " + " and ".join(f"{w} {b:g}" for w, b in bounds if b is not None)
            lines.append(f"  {goal}, costs {', '.join(f'{cost:g}' for cost in output.costs)}")
        reference = ", ".join(f"{value:g}" for value in self.reference) if self.reference else "inferred"
        lines.append(f"  reference: {reference}")
        lines.append(f"  a full evaluation costs {self.full_cost:g}{' (coupled)' if self.coupled else ''}")
        return "\n".join(lines)


def output_costs(problem: Problem) -> list[list[float]]:
    """What each output adds to the cost at each of its fidelities. Coupled outputs share one bill equally."""
    share = len(problem.outputs) if problem.coupled else 1
    return [
        [cost / (output.costs[-1] if problem.normalize_costs else 1.0) / share for cost in output.costs]
        for output in problem.outputs
    ]


def check_fidelity(problem: Problem, fidelity: ArrayLike) -> tuple[int, ...]:
    """Return one concrete fidelity vector as ints, or say what is wrong with it."""
    levels = np.asarray(fidelity)
    if levels.shape != (len(problem.outputs),):
        raise ValueError(f"fidelity must have shape ({len(problem.outputs)},), one per output, not {levels.shape}.")
    for output, level in zip(problem.outputs, levels.tolist(), strict=True):
        if level not in range(len(output.costs)):
            raise ValueError(f"fidelity of {output.name!r} must be from 0 to {len(output.costs) - 1}, not {level!r}.")
    if problem.coupled and len(set(levels.tolist())) > 1:
        raise ValueError(f"With coupled=True every output has the same fidelity, not {levels.tolist()}.")
    return tuple(int(level) for level in levels)
