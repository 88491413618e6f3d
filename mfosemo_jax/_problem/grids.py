"""A fidelity with several knobs, such as a mesh and a time step."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits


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
        given = {name: _checked(name, knobs[name]) for name in sorted(knobs)}
        _limits.check("settings of a FidelityGrid", math.prod(map(len, given.values())), _limits.SETTINGS)
        truth = {name: values[-1] for name, values in given.items()}

        def price(**changed: Any) -> float:
            if (found := _checks.number(f"The cost of {label(truth | changed)}", cost(**truth | changed))) <= 0:
                raise ValueError(f"The cost of {label(truth | changed)} must be positive, not {found}.")
            return found

        ordered = {
            name: (*sorted(values[:-1], key=lambda value: price(**{name: value})), values[-1])
            for name, values in given.items()
        }
        prices = {row: price(**dict(zip(ordered, row, strict=True))) for row in itertools.product(*ordered.values())}
        for row, (at, values) in itertools.product(prices, enumerate(ordered.values())):
            better = (*row[:at], values[min(values.index(row[at]) + 1, len(values) - 1)], *row[at + 1 :])
            if prices[better] < prices[row]:
                one, other = (label(dict(zip(ordered, each, strict=True))) for each in (better, row))
                raise ValueError(f"{one} costs less than {other}. End each knob's list with the truth's value.")
        rows = sorted(prices, key=prices.__getitem__)
        vars(self).update(knobs=tuple(ordered.items()), costs=tuple(map(prices.get, rows)), _rows=tuple(rows))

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
        prices, top, columns = dict(zip(self._rows, self.costs, strict=True)), self._rows[-1], []
        for at, (_, values) in enumerate(self.knobs):
            ladder = by_cost([prices[*top[:at], value, *top[at + 1 :]] for value in values])
            columns.append([ladder[values.index(row[at])] for row in self._rows])
        return np.transpose(columns)

    def describe(self) -> dict[str, Any]:
        """The grid as plain JSON."""
        return {"knobs": dict(self.knobs), "settings": self._rows, "costs": self.costs}

    @classmethod
    def rebuild(cls, fields: Mapping[str, Any]) -> "FidelityGrid":
        """The inverse of `describe`."""
        prices = dict(zip(map(tuple, fields["settings"]), fields["costs"], strict=True))
        return cls(lambda **own: prices[tuple(own[name] for name in sorted(own))], **fields["knobs"])


def label(setting: Mapping[str, Any]) -> str:
    """A setting's name."""
    return ", ".join(f"{name}={value}" for name, value in setting.items())


def _checked(name: str, given: Any) -> list[Any]:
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
