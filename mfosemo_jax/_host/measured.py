"""The front of the designs that were measured at the top fidelity, from the trials' own float64 values."""

from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

from mfosemo_jax._core.records import Front
from mfosemo_jax._core.state import Evaluations
from mfosemo_jax._host import conversion
from mfosemo_jax._optimizer.setup import Setup


def measured_front(setup: Setup, rows: Evaluations, reference: Any) -> Front:
    """The Pareto set of feasible designs whose every output was measured at top fidelity. Repeats are averaged."""
    count, known = setup.spec.objectives, rows.usable & (rows.fidelity == setup.spec.buying.top)
    _, first, group = np.unique(rows.point, axis=0, return_index=True, return_inverse=True)
    total, repeats = np.zeros((2, len(first), setup.spec.outputs))
    np.add.at(total, group.ravel(), np.where(known, rows.y, 0))
    np.add.at(repeats, group.ravel(), known)
    y, points = total / np.maximum(repeats, 1), rows.point[first]
    lower, upper = setup.spec.limits[:, count:]
    within = np.all((lower <= y[:, count:]) & (y[:, count:] <= upper), axis=1)
    keep = np.flatnonzero(repeats.all(axis=1) & within & setup.spec.domain.encoding.contains(points, np))
    if len(keep) and setup.problem.feasible is not None:
        keep = keep[np.asarray(setup.spec.domain.admits(jnp.asarray(points[keep])))]
    loss = -setup.spec.signs[:count] * y[:, :count]
    if len(keep):
        keep = keep[moocore.is_nondominated(np.pad(loss[keep], [(0, 0), (0, int(count == 1))]), keep_weakly=True)]
    keep = keep[np.argsort(loss[keep, 0], kind="stable")]
    x = conversion.with_values(setup, jax.tree.map(lambda leaf: leaf[first[keep]], rows.x))
    mean, yes = y[keep, :count], np.ones(len(keep), bool)
    fields: dict[str, Any] = {"std": np.zeros_like(mean), "valid": yes, "measured": yes, "feasibility": 1.0 * yes}
    return Front(x=x, mean=mean, reference=np.asarray(reference, np.float64), **fields)  # type: ignore[arg-type]
