"""Linear constraints as a matrix over the inputs that they name.

The matrix acts on *shares*: how far each input lies from its least value to its greatest, on a linear scale even if
the search uses a logarithmic one. A batch of shares has a row for each input and a column for each point.
"""

import copy
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._space.axis import Precision
from mfosemo_jax._space.layout import Layout
from mfosemo_jax._space.linear import Linear


def product(matrix: Any, shares: Any) -> Any:
    """`matrix @ shares`, written so that an accelerator does not round it."""
    return (matrix[:, :, None] * shares[None]).sum(axis=1)


class System:
    """`lower <= matrix @ shares <= upper`. The sizes of a row's entries sum to 1, unless all its inputs are pinned.

    Attributes:
        columns: The inputs' positions in the space. Pinned inputs are part of the bounds instead.
        steps: The number of steps between each input's ends, or 0 for a continuum.
        moved: How far `inset` has moved each lower and each upper bound.
    """

    def __init__(self, layout: Layout, constraints: Sequence[Linear]) -> None:
        weights = np.array([[row.coefficients.get(name, 0.0) for name in layout.axes] for row in constraints])
        first, last = layout.gather("first").astype(np.float64), layout.gather("last").astype(np.float64)
        self.columns = np.flatnonzero(weights.any(axis=0) & (first < last))
        self.steps = np.maximum(layout.gather("count")[self.columns] - 1, 0)
        self._log_width = (layout.gather("log") * layout.gather("width"))[self.columns]
        bounds = np.array([(row.lower, row.upper) for row in constraints], np.float64)  # NaN where there is none
        with np.errstate(over="ignore", invalid="ignore"):
            matrix, offset = (weights * (last - first))[:, self.columns], np.abs(weights * first).sum(axis=1)
            scale = np.abs(matrix).sum(axis=1)
            if not np.isfinite(scale + offset).all():
                raise ValueError("A Linear's sum overflows within the inputs' bounds. Scale its coefficients down.")
            scale = np.where(scale > 0, scale, 1)
            bounds = (bounds - (weights @ first)[:, None]) / scale[:, None]
        self.matrix = matrix / scale[:, None]
        # No sum within the inputs' bounds exceeds 1 in size, so ±2 is as good as infinite.
        self.lower = np.clip(np.nan_to_num(bounds[:, 0], nan=-2), -2, 2)
        self.upper = np.clip(np.nan_to_num(bounds[:, 1], nan=2), -2, 2)
        self.rounding = 2 * np.finfo(np.float64).eps * offset / scale
        self.moved = np.zeros((2, len(self.matrix)))
        self.typical: NDArray[np.float64] = np.zeros(len(self.columns))

    def inset(self, centre: NDArray[np.float64], precision: Precision) -> "System":
        """The same, but that each bound on a continuous input lies further in than rounding could take a design.

        It moves a thousandth of the way to the `centre` at most, so an equality stays as it is.
        """
        error = 24 * np.abs(self.matrix) @ (1 + self._log_width / 2) + self.rounding / np.finfo(np.float64).eps
        room = np.stack([self.matrix @ centre - self.lower, self.upper - self.matrix @ centre])
        other, movable = copy.copy(self), (self.matrix * (self.steps == 0)[None]).any(axis=1) & (room > 1e-9)
        other.moved = np.where(movable, np.minimum(error * float(np.finfo(precision).eps), room / 1000), 0)
        other.lower, other.upper = self.lower + other.moved[0], self.upper - other.moved[1]
        return other

    def shares(self, unit: Any, xp: ModuleType, rounded: bool = True) -> Any:
        """The shares of points of the whole cube. Unless `rounded`, a discrete input may fall between its values."""
        shares = own = unit[:, self.columns].T
        if self._log_width.any():
            width = np.where(self._log_width > 0, self._log_width, 1).astype(unit.dtype)[:, None]
            shares = xp.where(self._log_width[:, None] > 0, xp.expm1(own * width) / np.expm1(width), shares)
        if self.steps.any():
            steps = np.maximum(self.steps, 1).astype(unit.dtype)[:, None]
            position = own * (steps + 1) - 0.5
            if rounded:
                position = xp.round(position)
            else:  # the outer half of each end's bin is mirrored, or it would all count as resting on the bound
                mirrored = steps - abs(steps - abs(position))
                position = xp.where((own > 0) & (own < 1), mirrored, own * steps)
            shares = xp.where(self.steps[:, None] > 0, position / steps, shares)
        return shares

    def placed(self, shares: Any, unit: Any, xp: ModuleType) -> Any:
        """The points `unit` with these shares in place of their own."""
        own = shares
        if self._log_width.any():
            width = np.where(self._log_width > 0, self._log_width, 1).astype(unit.dtype)[:, None]
            logarithm = xp.minimum(xp.log1p(shares * np.expm1(width)) / width, 1)
            own = xp.where(self._log_width[:, None] > 0, logarithm, own)
        if self.steps.any():
            steps = self.steps.astype(unit.dtype)[:, None]
            own = xp.where(self.steps[:, None] > 0, (xp.round(shares * steps) + 0.5) / (steps + 1), own)
        source = np.full(unit.shape[1], -1)
        source[self.columns] = np.arange(len(self.columns))
        return xp.where(source[None] >= 0, own.T[:, source], unit)

    def holds(self, shares: Any, xp: ModuleType, ulps: float, precision: Precision | None = None) -> Any:
        """Whether each point meets every constraint, to within `ulps` roundings of its terms.

        A logarithmic input's share is rounded more, since it comes from an exponential.
        """
        dtype, error = shares.dtype, ulps * float(np.finfo(precision or shares.dtype).eps)
        sizes = np.abs(self.matrix) * (1 + self._log_width / 2)[None] * error
        margin = product(sizes.astype(dtype), abs(shares))
        margin = margin + (sizes @ self.typical + ulps * self.rounding).astype(dtype)[:, None]
        total = product(self.matrix.astype(dtype), shares)
        lower, upper = self.lower.astype(dtype)[:, None], self.upper.astype(dtype)[:, None]
        return xp.all((total >= lower - margin) & (total <= upper + margin), axis=0)

    def reachable(self, unit: NDArray[np.float64], known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether each constraint can still be met by points of which only the `known` inputs are settled."""
        known = known[self.columns]
        total, open_ = self.matrix[:, known] @ self.shares(unit, np)[known], self.matrix[:, ~known]
        least, most = (total + part(open_, 0).sum(axis=1, keepdims=True) for part in (np.minimum, np.maximum))
        margin = 4 * (np.finfo(np.float64).eps + self.rounding)
        return np.all((most >= (self.lower - margin)[:, None]) & (least <= (self.upper + margin)[:, None]), axis=0)
