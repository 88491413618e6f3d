"""What a simulator returns: objectives and constraints, whose fidelities are levels, a range or a grid."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits

Noise = float | Sequence[float] | Literal["learn"] | None
Warp = Literal["auto", "log", "none"]

# Each rung costs about this many times the one below. Closer ones would be worth almost the same, and slow the search.
_COST_STEP = 3.0
_FEWEST_RUNGS, _MOST_RUNGS = 3, 6
_LARGEST_INTEGER = 2**24  # what float32 holds exactly
_LEAST_WIDTH = 1e-3  # as a share of the bounds' size, so that float32 tells the rungs apart


def position(value: Any, lower: float, upper: float, log: bool, xp: Any = np) -> Any:
    """Where values lie, from 0 at `lower` to 1 at `upper`."""
    return xp.log(value / lower) / math.log(upper / lower) if log else (value - lower) / (upper - lower)


@dataclasses.dataclass(frozen=True)
class FidelityRange:
    """A fidelity from `lower` to `upper`, which is the truth. Give it as the `costs` of an objective or a constraint.

    Attributes:
        costs: The costs at the two ends. Between them the cost is interpolated geometrically. Their ratio sets the
            number of rungs, so they cannot be traced.
        log: Interpolate on a log scale, so that the cost is a power of the fidelity.
        integer: Only whole numbers are allowed.
    """

    lower: float
    upper: float
    costs: Sequence[float]
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        for name in ("log", "integer"):
            object.__setattr__(self, name, _checks.flag(name, getattr(self, name)))
        for name in ("lower", "upper"):
            bound = _checks.number(f"FidelityRange's {name} bound", getattr(self, name))
            if self.integer and not (bound.is_integer() and abs(bound) <= _LARGEST_INTEGER):
                raise ValueError(f"With integer=True, {name} must be a whole number of at most 2**24, not {bound}.")
            object.__setattr__(self, name, int(bound) if self.integer else bound)
        if self.lower >= self.upper:
            raise ValueError(
                f"FidelityRange needs lower below upper, which is the truth, not {self.lower} and {self.upper}. "
                "If smaller is more exact, as for a cell's size or a tolerance, use its reciprocal."
            )
        size = max(abs(self.lower), abs(self.upper))
        if not 1e-30 < size < 1e30 or (self.upper - self.lower < _LEAST_WIDTH * size and not self.integer):
            raise ValueError(f"Shift or scale the range from {self.lower} to {self.upper}: float32 cannot resolve it.")
        if self.log and self.lower <= 0:
            raise ValueError(f"FidelityRange with log=True needs a positive lower bound, not {self.lower}.")
        object.__setattr__(self, "costs", _checks.vector("FidelityRange's costs", self.costs))
        if len(self.costs) != 2 or not 0 < self.costs[0] <= self.costs[1]:
            raise ValueError(
                f"FidelityRange's costs are those at its two ends, positive and the cheaper first, not {self.costs}."
            )

    @functools.cached_property
    def rungs(self) -> tuple[float, ...]:
        """The values that the search chooses among. Results that you tell it may lie anywhere in the range."""
        steps = round((math.log(self.costs[1]) - math.log(self.costs[0])) / math.log(_COST_STEP))
        count = min(max(steps + 1, _FEWEST_RUNGS), _MOST_RUNGS)
        spaced: Any = np.geomspace if self.log else np.linspace
        exact = spaced(self.lower, self.upper, count).tolist()
        inner = [
            round(value) if self.integer else round(value, 1 - math.floor(math.log10(value - below)))
            for below, value in itertools.pairwise(exact[:-1])
        ]
        return tuple(sorted({self.lower, *inner, self.upper}))

    def _cost(self, value: Any) -> Any:
        share = position(value, self.lower, self.upper, self.log)
        return np.where(value == self.upper, self.costs[1], self.costs[0] ** (1 - share) * self.costs[1] ** share)

    def _checked(self, value: Any) -> float | None:
        """The value, if it is one of this range. A rung that went through float32 is that rung."""
        if isinstance(value, str | bytes | bool) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
            return None
        number = float(value)
        number = next((rung for rung in self.rungs if number == float(np.float32(rung))), number)
        if not self.lower <= number <= self.upper or (self.integer and number % 1):
            return None
        return int(number) if self.integer else float(number)

    def _words(self) -> str:
        return f"a {'whole ' * self.integer}number from {self.lower:.15g} to {self.upper:.15g}"


def by_cost(costs: Sequence[float]) -> NDArray[np.float64]:
    """Places from 0 at the first of some rising costs to 1 at the last, by their logarithms. Equal costs stay apart."""
    depth = np.log(costs[-1] / np.array(costs)) + 0.01 * np.arange(len(costs))[::-1]
    return 1 - depth / max(depth[0], 0.01)


@dataclasses.dataclass(frozen=True, init=False)
class FidelityGrid:
    """Every combination of the values of some knobs, such as `FidelityGrid(cost, mesh=[16, 32], steps=[100, 1000])`.

    Give it as the `costs` of an objective or a constraint. Each list ends with the truth's value, and `cost` takes the
    knobs by name. `run` and `Study` show a fidelity as a dict of the knobs' values. Compiled code sees its index among
    the `settings`, and `grid.values("mesh")[index]` is then a knob's value.

    Attributes:
        knobs: Each knob's name and values, in the order of the names. The values run from the cheapest up.
        costs: The cost of each of the `settings`, which rises.
    """

    knobs: tuple[tuple[str, tuple[Any, ...]], ...]
    costs: tuple[float, ...]
    _rows: tuple[tuple[Any, ...], ...] = dataclasses.field(repr=False)

    def __init__(self, cost: Callable[..., float], /, **knobs: Sequence[Any]) -> None:
        if not callable(cost) or not knobs:
            raise TypeError("FidelityGrid takes a cost function and knobs: FidelityGrid(cost, mesh=[16, 32], ...).")
        given = {name: _knob_values(name, knobs[name]) for name in sorted(knobs)}
        _limits.check("settings of a FidelityGrid", math.prod(map(len, given.values())), _limits.SETTINGS)
        truth = {name: values[-1] for name, values in given.items()}

        def cost_of(**changed: Any) -> float:
            if (found := _checks.number(f"The cost of {label(truth | changed)}", cost(**truth | changed))) <= 0:
                raise ValueError(f"The cost of {label(truth | changed)} must be positive, not {found}.")
            return found

        ordered = {
            name: (*sorted(values[:-1], key=lambda value: cost_of(**{name: value})), values[-1])
            for name, values in given.items()
        }
        costs = {row: cost_of(**dict(zip(ordered, row, strict=True))) for row in itertools.product(*ordered.values())}
        for row, (at, values) in itertools.product(costs, enumerate(ordered.values())):
            better = (*row[:at], values[min(values.index(row[at]) + 1, len(values) - 1)], *row[at + 1 :])
            if costs[better] < costs[row]:
                one, other = (label(dict(zip(ordered, each, strict=True))) for each in (better, row))
                raise ValueError(f"{one} costs less than {other}. End each knob's list with the truth's value.")
        rows = sorted(costs, key=costs.__getitem__)
        vars(self).update(knobs=tuple(ordered.items()), costs=tuple(map(costs.get, rows)), _rows=tuple(rows))

    @property
    def settings(self) -> list[dict[str, Any]]:
        """Each combination, from the cheapest to the truth."""
        return [dict(zip(dict(self.knobs), row, strict=True)) for row in self._rows]

    def values(self, knob: str) -> Any:
        """A knob's value in each setting, as an array that compiled code can index."""
        import jax.numpy as jnp

        return jnp.array([setting[_checks.option("knob", knob, setting)] for setting in self.settings])

    @functools.cached_property
    def places(self) -> NDArray[np.float64]:
        """Each setting's place along each knob, by what lowering that knob alone would cost: [settings, knobs]."""
        costs, top, columns = dict(zip(self._rows, self.costs, strict=True)), self._rows[-1], []
        for at, (_, values) in enumerate(self.knobs):
            ladder = by_cost([costs[*top[:at], value, *top[at + 1 :]] for value in values])
            columns.append([ladder[values.index(row[at])] for row in self._rows])
        return np.transpose(columns)

    def describe(self) -> dict[str, Any]:
        """The grid as plain JSON."""
        return {"knobs": dict(self.knobs), "settings": self._rows, "costs": self.costs}

    @classmethod
    def rebuild(cls, fields: Mapping[str, Any]) -> "FidelityGrid":
        """The inverse of `describe`."""
        costs = dict(zip(map(tuple, fields["settings"]), fields["costs"], strict=True))
        return cls(lambda **own: costs[tuple(own[name] for name in sorted(own))], **fields["knobs"])


def label(setting: Mapping[str, Any]) -> str:
    """A setting's name."""
    return ", ".join(f"{name}={value}" for name, value in setting.items())


def _knob_values(name: str, given: Any) -> list[Any]:
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, list | tuple | range) or not values:
        raise TypeError(f"The knob {name!r} must be a list of values that ends with the truth's, not {given!r:.80}.")
    _limits.check(f"values of the knob {name!r}", len(values), _limits.SETTINGS)
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not all(isinstance(value, str | int | float) and value == value for value in values):
        raise TypeError(f"The values of the knob {name!r} must be numbers or texts, not {values!r:.80}.")
    if len(set(values)) < len(values):
        raise ValueError(f"The values of the knob {name!r} must be distinct, not {values!r:.80}.")
    return values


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
