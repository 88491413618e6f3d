"""The surface that a query was chosen from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from mfosemo_jax import _checks
from mfosemo_jax._api import Optimizer
from mfosemo_jax._space import layout_of
from mfosemo_jax._status import Reason, Status
from mfosemo_jax.plotting import _common

_MEANINGS = {
    Reason.LEARN: "acquisition per unit cost",
    Reason.MEASURE: "worth of a measurement per unit cost",
    Reason.EXPLORE: "remoteness",
    Reason.FALLBACK: "remoteness",
}


def score(optimizer: Optimizer, state: Any, key: Any, ax: Axes | None = None, *, points: int = 64) -> Axes:
    """Draw the query that `step` or `ask` makes from this state and key, over the surface that it was chosen from.

    The problem must have one or two inputs. The surface is `Optimizer.score` at the query's own fidelities.

    Args:
        points: Along each input.
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be an Optimizer, not {optimizer!r:.80}.")
    names, encoding = optimizer.problem.space.names, optimizer._setup.spec.domain.encoding
    if len(names) > 2:
        raise ValueError(f"A surface can be drawn over one or two inputs, not {len(names)}. Use optimizer.score.")
    asked, query = optimizer.ask(state, key)
    if query.status >= Status.FULL:
        raise ValueError(f"There is no query to show. {Status(int(query.status)).message}")
    reason, side = (
        Reason(int(optimizer.diagnostics(asked).reason)),
        np.linspace(0, 1, _checks.integer("points", points, 2)),
    )
    grid = np.stack(np.meshgrid(*[side] * len(names)), axis=-1).reshape(-1, len(names))[:, : encoding.dimension]
    designs = encoding.decode(np.asarray(encoding.nearest_designs(jnp.asarray(grid, state.budget.dtype))), np)
    column = np.abs(optimizer.fidelity_vectors - np.asarray(query.fidelity)[None]).sum(axis=1).argmin()
    values = np.asarray(optimizer.score(state, designs, key, reason))[:, column]

    def columns(xs: Any) -> list[Any]:
        return [np.asarray(xs[name]) for name in names] if isinstance(xs, dict) else list(np.asarray(xs).T)

    history = jax.device_get(optimizer.history(state))
    earlier, chosen = [x[history.valid] for x in columns(history.x)], columns(query.x)
    ax, meaning = _common.axes(ax), _MEANINGS.get(reason, "no search was needed")
    if len(names) == 1:
        ax.plot(*columns(designs), values, color=_common.PREDICTED)
        ax.plot(*earlier, np.zeros(history.valid.sum()), "k|", label="evaluated")
        ax.axvline(float(chosen[0]), color=_common.MEASURED, label="query")
        ax.set_ylabel(meaning)
    else:
        cells = ax.scatter(*columns(designs), c=values, marker="s", s=(400 / points) ** 2, cmap="Blues", vmin=0)
        ax.figure.colorbar(cells, ax=ax, label=meaning)
        ax.plot(*earlier, "k.", label="evaluated", clip_on=False)
        ax.plot(*chosen, "*", color=_common.MEASURED, markersize=14, label="query", clip_on=False)
        ax.set_ylabel(_common.plain(names[1]))
        ax.margins(0)
    for setter, axis in zip(
        (ax.set_xscale, ax.set_yscale), layout_of(optimizer.problem.space).axes.values(), strict=False
    ):
        setter("log" if axis.log else "linear")
    ax.set(xlabel=_common.plain(names[0]), title=f"{reason.name.lower()}, at fidelities {query.fidelity.tolist()}")
    ax.legend()
    return ax
