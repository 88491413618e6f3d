"""Stored scores: `truth.json`, and `PROBLEM/METHOD.json` with a line per cost and seed."""

import math
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real import suite
from benchmarks.regret import store

PUBLISHED = store.RESULTS.parent / "real"


def key(cost: float, seed: int) -> str:
    """The name of a run within its file."""
    return f"{cost:g}/{seed}"


class Results:
    """Reads a folder of result files, and the published ones where the folder has none.

    Args:
        seeds: The seeds to read from the folder's own files; by default all.
    """

    def __init__(self, folder: Path = PUBLISHED, seeds: Container[int] | None = None) -> None:
        self._folder, self._seeds = folder, seeds
        self.truth = store.read(PUBLISHED / "truth.json") | store.read(folder / "truth.json")

    def runs(self, problem: str, method: str, cost: float) -> list[dict[str, Any]]:
        """One record per seed. A method that buys no cheap fidelity cannot tell a bad one from a good one."""
        if method in (*suite.RIVALS, "sobol", "top-only"):
            problem = suite.base(problem)
        own = store.read(store.runs_path(self._folder, problem, method))
        seeds = self._seeds if own and self._folder != PUBLISHED else None
        entries = own or store.read(store.runs_path(PUBLISHED, problem, method))
        return [
            record
            for name, record in entries.items()
            if name == key(cost, seed := int(name.partition("/")[2])) and (seeds is None or seed in seeds)
        ]

    def values(self, problem: str, method: str, cost: float, score: str) -> np.ndarray:
        """A score of each seed that has it."""
        return np.array([run[score] for run in self.runs(problem, method, cost) if score in run])

    def median(self, problem: str, method: str, cost: float, score: str) -> float:
        """The median over seeds, or NaN if there are none."""
        values = self.values(problem, method, cost, score)
        return float(np.median(values)) if len(values) else math.nan

    def mean(self, problem: str, method: str, cost: float, score: str) -> float:
        """The mean over seeds, or NaN if there are none."""
        values = self.values(problem, method, cost, score)
        return float(np.mean(values)) if len(values) else math.nan

    def best(self, problem: str, methods: Sequence[str], cost: float, score: str) -> float:
        """The least of the methods' medians, or NaN if one of them was not run."""
        return float(np.min([self.median(problem, method, cost, score) for method in methods]))

    def floor(self, problem: str, count: float) -> float:
        """What `count` well-chosen points of the true front miss, or NaN if that was not computed."""
        return self.truth.get(suite.base(problem), {}).get("floors", {}).get(f"{count:g}", math.nan)
