"""What a simulator returns: objectives and constraints, each with its fidelities."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from mfosemo_jax import _checks, _limits
from mfosemo_jax._problem.grids import FidelityGrid, label
from mfosemo_jax._problem.ranges import FidelityRange

Noise = float | Sequence[float] | Literal["learn"] | None
Warp = Literal["auto", "log", "none"]


def shown(number: float) -> str:
    """A number of a problem, for its `repr`."""
    return "a traced value" if _checks.is_traced(number) else f"{number:g}"


@dataclasses.dataclass(frozen=True)
class Objective:
    """A quantity to minimise, to maximise with `maximize=True`, or to bring near a `target`.

    Attributes:
        costs: The cost of each fidelity, cheapest first. The last fidelity is the truth. A dict, such as
            `{"coarse": 1, "fine": 10}`, also names the levels; it is stored as `costs` and `levels`. A
            `FidelityRange` is stored as `fidelity_range`, and `costs` then holds the costs of its rungs. A
            `FidelityGrid` is stored as `fidelity_grid`, and its settings are the levels.
        noise: `None` if a repeat gives the same value (roughness is still learned, as a small noise), `0` to
            interpolate, a standard deviation, a list with one for each fidelity or for each end of a range, or
            `"learn"`. Only a positive or learned noise allows an evaluation to be repeated.
        warp: The scale on which the values are modelled: `"auto"` chooses it from the data, `"log"` takes the
            logarithm, and `"none"` leaves the values as they are.
        levels: The name of each fidelity, or `None`. A level is an index in the pure functions, and its name in `run`,
            `Study` and tables.
        fidelity_range: The range that the fidelity lies in, or `None` for plain levels.
        fidelity_grid: The grid whose settings the levels are, or `None`.
        target: The value to come near. The distance from it is minimised, and the objective's reference is a distance.
        resumable: An evaluation can be continued to a higher fidelity, for the difference of the two costs.
            `evaluate` then takes `earlier=`: the trial that this one continues, or `None`.
    """

    name: str
    costs: Sequence[float] = (1.0,)
    maximize: bool = False
    noise: Noise = None
    warp: Warp = "auto"
    levels: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    fidelity_range: FidelityRange | None = dataclasses.field(default=None, kw_only=True)
    fidelity_grid: FidelityGrid | None = dataclasses.field(default=None, kw_only=True)
    resumable: bool = dataclasses.field(default=False, kw_only=True)
    target: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _settle(self)
        object.__setattr__(self, "maximize", _checks.flag("maximize", self.maximize))
        if self.target is not None:
            object.__setattr__(self, "target", _checks.traceable(f"target of {self.name!r}", self.target))
            if self.maximize:
                raise ValueError(f"{self.name!r} has a target, whose distance is minimised. Drop maximize.")

    def _goal(self) -> str:
        if self.target is not None:
            return f"bring {self.name!r} near {shown(self.target)}"
        return f"{'maximise' if self.maximize else 'minimise'} {self.name!r}"


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A simulator output whose top fidelity must lie from `lower` to `upper`. Other fields are as in `Objective`."""

    name: str
    costs: Sequence[float] = (1.0,)
    lower: float | None = None
    upper: float | None = None
    noise: Noise = None
    warp: Warp = "auto"
    levels: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    fidelity_range: FidelityRange | None = dataclasses.field(default=None, kw_only=True)
    fidelity_grid: FidelityGrid | None = dataclasses.field(default=None, kw_only=True)
    resumable: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _settle(self)
        for bound in ("lower", "upper"):
            if getattr(self, bound) is not None:
                object.__setattr__(self, bound, _checks.traceable(f"{bound} of {self.name!r}", getattr(self, bound)))
        if self.lower is None and self.upper is None:
            raise ValueError(f"Constraint {self.name!r} needs a bound: give lower, upper or both.")
        known = not _checks.is_traced([self.lower, self.upper])
        if known and self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"Constraint {self.name!r} has reversed or equal bounds: {self.lower} and {self.upper}.")

    def _goal(self) -> str:
        bounds = (("at least", self.lower), ("at most", self.upper))
        return f"keep {self.name!r} " + " and ".join(
            f"{word} {shown(bound)}" for word, bound in bounds if bound is not None
        )


Output = Objective | Constraint


def _settle(output: Output) -> None:
    """Check and normalise the fields that objectives and constraints share."""
    _checks.names("The name of an objective or constraint", [output.name])
    costs: Any = output.costs
    levels = output.levels
    if isinstance(costs, Mapping):
        levels, costs = list(costs), list(costs.values())
    if isinstance(costs, FidelityRange):
        object.__setattr__(output, "fidelity_range", costs)
    if isinstance(costs, FidelityGrid):
        object.__setattr__(output, "fidelity_grid", costs)
    if output.fidelity_grid is not None:
        costs, levels = _grid_levels(output, costs)
    if output.fidelity_range is not None:
        costs = _rung_costs(output, costs, levels)
    object.__setattr__(output, "costs", costs if output.fidelity_grid else _costs(output.name, costs))
    object.__setattr__(output, "levels", None if levels is None else _levels(output, levels))
    object.__setattr__(output, "noise", _noise(output))
    object.__setattr__(output, "resumable", _checks.flag("resumable", output.resumable))
    if output.resumable and len(output.costs) == 1:
        raise ValueError(f"{output.name!r} has one fidelity, so there is none to continue it to. Drop resumable.")
    _checks.option("warp", output.warp, ["auto", "log", "none"])


def _grid_levels(output: Output, given: Any) -> tuple[tuple[float, ...], list[str]]:
    grid = output.fidelity_grid
    if not isinstance(grid, FidelityGrid) or output.fidelity_range or not (given is grid or given == grid.costs):
        raise ValueError(f"{output.name!r} has a grid, so it takes no other costs. Or set fidelity_grid=None.")
    if output.resumable:
        raise ValueError(f"{output.name!r} has a grid, whose settings do not continue each other. Drop resumable.")
    return grid.costs, [*map(label, grid.settings)]


def _rung_costs(output: Output, given: Any, levels: Any) -> list[float]:
    span = output.fidelity_range
    if not isinstance(span, FidelityRange):
        raise TypeError(f"fidelity_range of {output.name!r} must be a FidelityRange, not {span!r:.80}.")
    costs = np.maximum.accumulate(
        np.clip(span._cost(np.array(span.rungs, float)), span.costs[0], span.costs[1])
    ).tolist()
    if levels is not None or not (given is span or np.array_equal(given, costs)):
        raise ValueError(
            f"{output.name!r} has a range of fidelities, so it takes no other costs or levels. Give the range as "
            "costs, or for plain levels set fidelity_range=None."
        )
    return costs


def _costs(name: str, given: Any) -> tuple[float, ...]:
    costs = _checks.vector(f"costs of {name!r}", given, _checks.traceable)
    _limits.check(f"fidelities of {name!r}", len(costs), _limits.FIDELITIES)
    if _checks.is_traced(costs):
        return costs
    if min(costs) <= 0:
        raise ValueError(f"costs of {name!r} must be positive, not {list(costs)}.")
    if any(low > high for low, high in itertools.pairwise(costs)):
        raise ValueError(f"costs of {name!r} must run from the cheapest fidelity up, not {list(costs)}.")
    return costs


def _levels(output: Output, given: Any) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != len(output.costs):
        raise ValueError(
            f"levels of {output.name!r} must name each of its {len(output.costs)} fidelities, not be {given!r}. "
            'Give costs as a dict, such as {"coarse": 1, "fine": 10}, or set levels=None.'
        )
    return tuple(map(str, _checks.names(f"The names of the levels of {output.name!r}", given)))


def _noise(output: Output) -> Noise:
    noise: Any = output.noise
    what = f"noise of {output.name!r}"
    if noise is None:
        return None
    if isinstance(noise, str):
        _checks.option("noise", noise, ["learn"])
        return "learn"
    if isinstance(noise, Mapping):
        if not output.levels or set(noise) != set(output.levels):
            raise ValueError(f"{what} has the keys {list(noise)}, but the names of its levels are {output.levels}.")
        noise = [noise[level] for level in output.levels]
    listed = isinstance(noise, Sequence) or np.ndim(noise) > 0
    deviations = _checks.vector(what, noise, _checks.traceable) if listed else (_checks.traceable(what, noise),)
    if listed and output.fidelity_range and len(deviations) != 2:
        raise ValueError(f"{what} must be one number, or one for each end of its range, not {noise}.")
    if listed and not output.fidelity_range and len(deviations) != len(output.costs):
        raise ValueError(f"{what} must be one number, or one for each of {len(output.costs)} fidelities, not {noise}.")
    if not _checks.is_traced(deviations) and min(deviations) < 0:
        raise ValueError(f"{what} is a standard deviation and cannot be negative: {min(deviations)}.")
    return deviations if listed else deviations[0]
