"""A state of the core from the evaluations that the host has kept, and the warm start that a study stores."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax._host import compiling
from mfosemo_jax._optimizer import start
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, State, WarmStart
from mfosemo_jax._trials.trial import WarmArrays


class Loaded(NamedTuple):
    """A state in NumPy arrays, whose values are the user's divided by `scale`. That may be past float32's range."""

    setup: Setup
    state: State
    scale: NDArray[np.float64]

    def call(self, function: Any, *arguments: Any) -> Any:
        """One of the core's functions, with the problem's bounds and noise in the state's unit."""
        return compiling.call(function, self.setup, *arguments, scale=self.scale)


def named_arrays(warm: WarmStart) -> dict[str, NDArray[Any]]:
    """A warm start in the form that a study stores."""
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(warm)}


def _warm_start(setup: Setup, arrays: WarmArrays) -> WarmStart:
    """Stored arrays only save time, so ones that do not fit are left unused."""
    warm = compiling.call(start.first_warm_start, setup)
    first = named_arrays(warm)
    if arrays is None or any(name not in arrays or arrays[name].shape != like.shape for name, like in first.items()):
        return warm
    return jax.tree.unflatten(jax.tree.structure(warm), [arrays[name].astype(first[name].dtype) for name in first])


def load(
    setup: Setup, rows: Evaluations, arrays: WarmArrays, *, capacity: int, key: Array, budget: float, next_id: int
) -> Loaded:
    """The state of float64 `rows` in the user's units. `key` is the initial design's."""
    dtype, spec = jnp.result_type(float), setup.spec
    state, (scaled, scale) = start.blank(spec, 0, dtype), start.in_stored_units(rows, dtype)
    designing = spec.endless or start.lacking(spec, rows).any()
    fields: dict[str, Any] = {
        "rows": scaled.padded(capacity, np),
        "warm": _warm_start(setup, arrays),
        "design": compiling.call(start.design_points, setup, key) if designing else state.design,
        "tolerance": spec.domain.encoding.tolerance(np.float64),  # the host keeps designs in float64
        "budget": np.float64(budget),
        "next_id": np.int32(next_id),
    }
    with np.errstate(over="ignore"):
        state = jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else None), state._replace(**fields))
    return Loaded(setup, state, scale)
