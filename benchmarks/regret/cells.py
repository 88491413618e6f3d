"""Figures as the cells of Markdown tables."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

ABSENT = "not run"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def digits(value: float) -> str:
    """Two significant digits, or three from 10 up."""
    return np.format_float_positional(value, precision=3 if value >= 10 else 2, fractional=False, trim="-")


def percent(share: float) -> str:
    """A share as a percentage."""
    return ABSENT if math.isnan(share) else f"{digits(100 * share)}%"


def spread(shares: Sequence[float] | np.ndarray) -> str:
    """The median over seeds, and then (the worst seed; the number of seeds)."""
    return f"{percent(np.median(shares))} ({percent(max(shares))}; {len(shares)})" if len(shares) else ABSENT
