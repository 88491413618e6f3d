"""The problem that a user describes, what an evaluation costs, and what `evaluate` is given."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from mfosemo_jax import _checks, _limits
from mfosemo_jax._problem.levels import SKIP, SKIP_WORD, Fidelity, check_fidelity, level_numbers
from mfosemo_jax._problem.outputs import Constraint, Objective, Output, shown
from mfosemo_jax._space import Box, Candidates, Linear, Space
from mfosemo_jax._space.region import regions_of


@dataclasses.dataclass(frozen=True, repr=False)
class Problem:
    """What to optimise. Problems that differ only in costs, noise, references and limits share compiled code.

    Those numbers may be traced, so that `vmap` sweeps them.

    Attributes:
        evaluate: `(x, fidelity) -> values`, with one fidelity and one value per output: the objectives, then the
            constraints. NaN or infinity marks a failure. Optional for ask and tell.
        reference: The worst value of interest of each objective. Inferred if not given.
        constraints: Outputs that must stay within bounds and are known only by evaluating them.
        feasible: A known predicate `x -> bool`, written with `jax.numpy`. No query breaks it.
        coupled: One simulator gives all outputs at one fidelity and is paid once.
        normalize_costs: Count each output's cost as a share of its top cost. `False` counts the user's own units.
        linear: Equalities and inequalities among the inputs, which every query and recommendation meets.
        decoupled: A query may skip outputs, and does not pay for them. Their fidelity is then `SKIP`, and whatever
            `evaluate` returns for them is ignored.
        stochastic: `evaluate` takes a random `key=` too, which is a new one for each evaluation. Give the outputs that
            it affects their `noise`.
        vectorize: Under `vmap`, whether `evaluate` takes all the seeds at once, or one at a time. By default it takes
            them at once, unless it branches on its arguments or calls the host.
    """

    space: Box | Space | Candidates
    objectives: Sequence[Objective]
    evaluate: Callable[..., Any] | None = None
    reference: Sequence[float] | None = None
    _: dataclasses.KW_ONLY
    constraints: Sequence[Constraint] = ()
    feasible: Callable[[Any], Any] | None = None
    coupled: bool = False
    normalize_costs: bool = True
    name: str | None = None
    linear: Sequence[Linear] = ()
    decoupled: bool = False
    stochastic: bool = False
    vectorize: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.space, Box | Space | Candidates):
            raise TypeError(f"space must be a Box, a Space or Candidates, not {self.space!r}.")
        for field, kind in (("objectives", Objective), ("constraints", Constraint), ("linear", Linear)):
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
            object.__setattr__(self, "reference", _checks.vector("reference", self.reference, _checks.traceable))
            if len(self.reference) != len(self.objectives):
                raise ValueError(
                    f"reference needs one value for each of {len(self.objectives)} objectives, "
                    f"not {len(self.reference)}."
                )
            for objective, value in zip(self.objectives, self.reference, strict=True):
                if objective.target is not None and not _checks.is_traced(value) and value <= 0:
                    raise ValueError(f"{objective.name!r} has a target, so its reference is a distance above 0.")
        for field in ("decoupled", "stochastic", *["vectorize"] * (self.vectorize is not None)):
            object.__setattr__(self, field, _checks.flag(field, getattr(self, field)))
        for field in ("coupled", "normalize_costs"):
            _checks.check_static(field, getattr(self, field))
        if self.decoupled:
            _check_skippable(self)
        if self.coupled and len({(_known(output.costs), output.fidelity_range) for output in self.outputs}) > 1:
            raise ValueError("With coupled=True one simulator gives every output, so their costs must be the same.")
        if self.coupled and len({output.levels for output in self.outputs}) > 1:
            names = ", ".join(f"{output.name!r} has {output.levels or 'none'}" for output in self.outputs)
            raise ValueError(f"With coupled=True every output must have the same names for its levels, but {names}.")
        _limits.check("linear constraints", len(self.linear), _limits.LINEAR)
        if self.linear:
            regions_of(self.space, tuple(self.linear))  # refuses an empty region

    def __hash__(self) -> int:
        return hash((self.space, self.outputs, self.coupled))  # the functions need not be hashable

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The objectives, then the constraints: the order of `fidelity` and `y`."""
        return (*self.objectives, *self.constraints)

    @property
    def top_fidelity(self) -> tuple[Any, ...]:
        """The fidelity vector of a full evaluation."""
        return tuple(level_numbers(output)[-1] for output in self.outputs)

    @property
    def full_cost(self) -> float:
        """The cost of one evaluation with every output at its top fidelity."""
        return self.cost(self.top_fidelity)

    def cost(self, fidelity: Fidelity) -> float:
        """The cost of one evaluation at a fidelity vector, in the budget's units.

        Each entry is a level's index or name, a value of a range, or `SKIP`.
        """
        return _checks.total(bill(self, fidelity))

    def __repr__(self) -> str:
        lines = [f"Problem {self.name!r}" if self.name else "Problem", f"  space: {self.space!r}"]
        lines += [f"  with {constraint}" for constraint in self.linear]
        lines += [
            f"  {output._goal()}, costs {_costs_in_words(output)}{', resumable' * output.resumable}"
            for output in self.outputs
        ]
        reference = ", ".join(map(shown, self.reference)) if self.reference else "inferred"
        lines.append(f"  reference: {reference}")
        lines.append(f"  a full evaluation costs {shown(self.full_cost)}{' (coupled)' if self.coupled else ''}")
        return "\n".join(lines + ["  a query may skip outputs"] * self.decoupled)


def output_costs(problem: Problem) -> list[list[float]]:
    """What each output adds to the cost at each of its fidelities. Coupled outputs share one bill equally."""
    share = len(problem.outputs) if problem.coupled else 1
    return [
        [cost / (output.costs[-1] if problem.normalize_costs else 1.0) / share for cost in output.costs]
        for output in problem.outputs
    ]


def bill(problem: Problem, fidelity: Fidelity) -> list[float]:
    """What each output adds to the cost of one evaluation."""
    parts, numbers = [], check_fidelity(problem, fidelity)
    for output, costs, number in zip(problem.outputs, output_costs(problem), numbers, strict=True):
        if problem.decoupled and number == SKIP:
            parts.append(0.0)
        elif output.fidelity_range and number not in output.fidelity_range.rungs:
            parts.append(costs[-1] * float(output.fidelity_range._cost(number)) / output.costs[-1])
        else:
            parts.append(costs[level_numbers(output).index(number)])
    return parts


def _known(costs: Sequence[float]) -> tuple[float | None, ...]:
    return tuple(None if _checks.is_traced(cost) else cost for cost in costs)


def _check_skippable(problem: Problem) -> None:
    if problem.coupled:
        raise ValueError("With coupled=True one simulator gives every output, so none can be skipped: drop decoupled.")
    for output in problem.outputs:
        if output.resumable:
            raise ValueError(f"With decoupled=True, {output.name!r} cannot be resumable. Drop one of the two.")
        if output.fidelity_range and output.fidelity_range.lower <= SKIP <= output.fidelity_range.upper:
            raise ValueError(f"With decoupled=True, shift the range of {output.name!r} off {SKIP}, which is SKIP.")
        if any(name.strip().casefold() == SKIP_WORD for name in output.levels or ()):
            raise ValueError(f"With decoupled=True, no level of {output.name!r} may be called {SKIP_WORD!r}.")


def _costs_in_words(output: Output) -> str:
    if span := output.fidelity_range:
        return f"{span.costs[0]:g} at fidelity {span.lower:.10g} to {span.costs[1]:g} at {span.upper:.10g}"
    names = [f" ({name!r})" for name in output.levels] if output.levels else [""] * len(output.costs)
    return ", ".join(f"{shown(cost)}{name}" for cost, name in zip(output.costs, names, strict=True))


def keywords(stochastic: bool, key: Any, args: Any, resumable: bool = False, earlier: Any = None) -> dict[str, Any]:
    """`key` for a stochastic problem, `args` if there are any, and `earlier` for a resumable problem."""
    given = [("key", key, stochastic), ("args", args, args is not None), ("earlier", earlier, resumable)]
    return {name: value for name, value, wanted in given if wanted}


def check_signature(evaluate: Callable[..., Any], given: Collection[str]) -> None:
    """Refuse a function that does not take these keywords, or that needs one that it will not get."""
    try:
        signature = inspect.signature(evaluate, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled code may not tell
        return
    try:
        signature.bind("x", "fidelity", **dict.fromkeys(given))
    except TypeError as error:
        raise TypeError(
            f"evaluate(x, fidelity{''.join(f', {name}=...' for name in given)}) would fail: {error}. It gets key= if "
            "the problem has stochastic=True, args= if step, run or sweep is given args=, and earlier= if an output "
            "has resumable=True."
        ) from None
