"""Sobol' indices of the model's median."""

from typing import NamedTuple

import numpy as np

from mfosemo_jax._results.findings import Findings, intervals
from mfosemo_jax._space import layout_of

_SAMPLES = 4096


class Share(NamedTuple):
    """An input's share of an output's variance over the space: by itself, and with all its interactions."""

    output: str
    input: str
    first_order: float
    total: float


def shares(result: Findings) -> list[Share]:
    """A row for each output and input, each output's greatest `total` first."""
    from scipy import stats  # slow to import

    layout, encoding = layout_of(result.problem.space), result._engine.setup.spec.domain.encoding
    count = len(layout.axes)
    first, second = np.split(stats.qmc.Sobol(2 * count, seed=0).random(_SAMPLES), 2, axis=1)
    mixed = np.where(np.eye(count, dtype=bool)[:, None], second, first)
    xs = layout.decode(encoding.snap(np.concatenate([first, second, *mixed]), np), np)
    y = intervals(result, layout.to_matrix(xs))[1].reshape(count + 2, _SAMPLES, -1).swapaxes(1, 2)
    y -= np.median(y[0], axis=1, keepdims=True)
    y /= np.maximum(np.abs(y).max(axis=(0, 2)), np.finfo(float).tiny)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant output has no variance to share
        found = stats.sobol_indices(func={"f_A": y[0], "f_B": y[1], "f_AB": y[2:]}, n=_SAMPLES)
    total = np.clip(np.nan_to_num(found.total_order), 0, 1).reshape(-1, count)
    alone = np.clip(np.nan_to_num(found.first_order).reshape(-1, count), 0, total)
    names = list(layout.axes)
    return [
        Share(output.name, names[column], float(alone[row, column]), float(total[row, column]))
        for row, output in enumerate(result.problem.outputs)
        for column in np.argsort(-total[row], kind="stable")
    ]
