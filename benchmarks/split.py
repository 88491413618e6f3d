"""Which problems may be tuned on, and which are sealed.

The rule reads nothing but names, and was committed before any method ran on these problems: in each group, the half
whose names have the lowest SHA-256 digests is sealed. Every problem that is in neither group is for tuning.
"""

import hashlib
from collections.abc import Sequence

_TASKS = (
    *(3945, 7593, 34539, 126025, 126026, 126029, 146212, 167104, 167149, 167152, 167161, 167168, 167181, 167184),
    *(167185, 167190, 167200, 167201, 168329, 168330, 168331, 168335, 168868, 168908, 168910, 189354, 189862),
    *(189865, 189866, 189873, 189905, 189906, 189908, 189909),
)
LCBENCH = tuple(f"lcbench-{task}" for task in _TASKS)
SIMULATORS = ("coating", "converter", "flyby", "hopper", "solar-farm", "workshop")
WITH_KNOBS = ("solar-year", "spreader")
# It was tried before there was a rule, so it cannot be sealed.
_SEEN = ("lcbench-168330",)


def sealed(group: Sequence[str]) -> tuple[str, ...]:
    """The half of a group on which nothing is tuned."""
    ranked = sorted(set(group) - set(_SEEN), key=lambda name: hashlib.sha256(name.encode()).digest())
    return tuple(name for name in group if name in ranked[: len(group) // 2])


def tuning(group: Sequence[str]) -> tuple[str, ...]:
    """The other half."""
    return tuple(name for name in group if name not in sealed(group))
