"""Cost models: the price of each output and fidelity at a design, by which gains are divided."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

Prices = Callable[[Float[Array, "c d"]], Float[Array, "outputs levels #c"]]


class CostData(NamedTuple):
    """What evaluations were declared to cost, and what they were charged. Only the rows in `mask` count."""

    declared: Float[Array, "outputs levels"]
    x: Float[Array, "n d"]
    fidelity: Int[Array, "n outputs"]
    cost: Float[Array, " n"]
    mask: Bool[Array, " n"]


class CostModel(Protocol):
    """Predicts what a query will cost."""

    def condition(self, data: CostData) -> Prices:
        """A function from designs to positive prices. Its last axis may be of size 1, if designs do not matter."""


@dataclasses.dataclass(frozen=True)
class DeclaredCosts:
    """The costs that the problem states, at every design."""

    def condition(self, data: CostData) -> Prices:
        return lambda xs: data.declared[:, :, None]
