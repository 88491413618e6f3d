"""The space that is a finite table of designs."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _limits
from mfosemo_jax._space.axis import Axis
from mfosemo_jax._space.layout import Layout, input_names


class Candidates:
    """A finite table of designs, one per row. A design `x` is a row; equal rows are one design."""

    def __init__(self, rows: ArrayLike, names: Sequence[str] | None = None) -> None:
        try:
            table = np.asarray(rows, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Candidates' rows must be numbers, in rows of one length: {error}") from None
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"Candidates' rows must have shape [rows, inputs], not {table.shape}.")
        _limits.check("candidate rows", len(table), _limits.CANDIDATES)
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(f"Candidates' rows must be finite, but row {row}, column {column} is not.")
        self._names = input_names(names, table.shape[1])
        self._rows = np.array(table, order="C")
        self._rows.flags.writeable = False
        self._identity = (self._names, hashlib.sha256(self._rows.tobytes()).digest())

    @property
    def rows(self) -> NDArray[np.float64]:
        """The designs, read-only."""
        return self._rows

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return self._names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Candidates) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Candidates({len(self._rows)} rows, {len(self._names)} inputs)"

    @functools.cached_property
    def _layout(self) -> "TableLayout":
        return TableLayout(self._names, self._rows)


class TableLayout(Layout):
    """A plain number for each column, which spans the column's range."""

    table: NDArray[np.float64]

    def __init__(self, names: Sequence[str], table: NDArray[np.float64]) -> None:
        ranges = zip(names, table.min(axis=0).tolist(), table.max(axis=0).tolist(), strict=True)
        super().__init__({name: Axis(low, high - low or 1.0, 0, low, high) for name, low, high in ranges})
        self.table = table

    def describe(self) -> dict[str, Any]:
        return {"kind": "candidates", "names": list(self.axes), "rows": self.table.tolist()}

    @staticmethod
    def rebuild(description: Mapping[str, Any]) -> Candidates:
        """The inverse of `describe`."""
        return Candidates(description["rows"], description["names"])
