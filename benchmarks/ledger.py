"""What a run bought."""

import numpy as np

from benchmarks.problems.case import Case

_ROUNDING = 1e-5  # of a cost that was summed in float32


class Ledger:
    """Evaluations in their order: designs `x`, fidelity vectors, values `y`, and the cost `spent` after each."""

    def __init__(self, case: Case, seed: int = 0) -> None:
        self.case, self._rng = case, np.random.default_rng([seed, 1])
        self.x, self.spent = np.empty((0, case.inputs)), np.empty(0)
        self.fidelity, self.y = case.ladder[:0], np.empty((0, len(case.problem.outputs)))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def cost(self) -> float:
        return float(self.spent[-1]) if len(self.spent) else 0.0

    def count(self, cost: float) -> int:
        """How many of the first evaluations this cost pays for."""
        return int(np.sum(self.spent <= cost * (1 + _ROUNDING)))

    def affords(self, fidelity: np.ndarray, budget: float) -> bool:
        return self.cost + self.case.price(fidelity) <= budget * (1 + _ROUNDING)

    def add(self, x: np.ndarray, fidelity: np.ndarray, y: np.ndarray, price: float | None = None) -> None:
        """Enter an evaluation that was made elsewhere. One that continues another has a `price` of its own."""
        self.x, self.y = np.vstack([self.x, x]), np.vstack([self.y, y])
        self.fidelity = np.vstack([self.fidelity, fidelity])
        self.spent = np.append(self.spent, self.cost + (self.case.price(fidelity) if price is None else price))

    def buy(self, x: np.ndarray, fidelity: np.ndarray) -> np.ndarray:
        """Evaluate a design. Unless it is a table's, it is rounded to float32 first, which is how it is stored."""
        x = x if self.case.rows is not None else x.astype(np.float32).astype(float)
        self.add(x, fidelity, self.case.values(x[None], fidelity, int(self._rng.integers(2**32)))[0])
        return self.y[-1]

    def unused(self, fidelity: np.ndarray) -> np.ndarray:
        """The rows of a table that have not been bought at this fidelity."""
        bought = self.x[(self.fidelity == fidelity).all(axis=1)]
        return self.case.rows[~(self.case.rows[:, None] == bought[None]).all(axis=2).any(axis=1)]

    def design_at(self, unit: np.ndarray, fidelity: np.ndarray) -> np.ndarray:
        """The design at a point of the unit cube. On a table it is the nearest unused row."""
        if self.case.rows is None:
            return self.case.from_unit(unit[None])[0]
        rows = self.unused(fidelity)
        return rows[np.linalg.norm(self.case.to_unit(rows) - unit, axis=1).argmin()]

    def measured(self) -> np.ndarray:
        """The evaluations that completed a design: with them, each of its outputs was known at the top fidelity."""
        known: dict[bytes, np.ndarray] = {}
        completing = []
        for number, (x, top) in enumerate(zip(self.x, self.fidelity == self.case.ladder[-1], strict=True)):
            before = known.get(x.tobytes(), np.zeros_like(top))
            known[x.tobytes()] = before | top
            if (before | top).all() and not before.all():
                completing.append(number)
        return np.array(completing, int)
