"""Parts that can have no effect on a problem. Their author would take the default's results for their own."""

import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

from mfosemo_jax import policy
from mfosemo_jax._core.domain import Listed
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._part import is_part

_SEARCH = ("acquisition", "measurement", "maximizer")


def _idle(method: Method, spec: Spec) -> Iterator[tuple[tuple[str, ...], str]]:
    """Fields of the method, and why they are never asked. A user's own policy may decide anything."""
    kinds, single = [type(link) for link in method.policy], not spec.buying.top.any()
    if spec.endless:
        yield (*_SEARCH, "costs", "refit"), "the design makes every query."
    elif is_part(method.policy):
        if policy.MeasureOnly in kinds or (single and policy.Measure in kinds):
            why = "there is no cheap fidelity, so " if policy.MeasureOnly not in kinds else ""
            yield ("acquisition",), f"{why}every query is a measurement. Give the rule as Method(measurement=...)."
        if not {policy.Measure, policy.MeasureOnly, policy.Confirm} & set(kinds):
            yield ("measurement",), "no policy decides to measure. Add policy.Measure() or policy.MeasureOnly()."
    if isinstance(spec.domain, Listed):
        yield ("solver", "maximizer"), "the problem has so few designs that every one is scored."


def warn_of_idle_parts(method: Method, spec: Spec) -> None:
    """Warn of each part that is never asked, unless it only came with a preset."""
    for names, why in _idle(method, spec):
        for name in names:
            presets = [Method(), Method.paper()] if name in ("solver", "costs", "refit") else [Method()]
            if not any(_same(getattr(method, name), getattr(preset, name)) for preset in presets):
                warnings.warn(f"The {name} has no effect: {why}", UserWarning, stacklevel=_callers_level())


def _same(part: object, other: object) -> bool:
    try:
        return bool(part == other)
    except TypeError:  # it has a traced number, which somebody means to vary
        return False


def _callers_level() -> int:
    frames = enumerate(inspect.stack(0)[1:], 1)
    return next(level for level, frame in frames if not Path(frame.filename).is_relative_to(Path(__file__).parents[1]))
