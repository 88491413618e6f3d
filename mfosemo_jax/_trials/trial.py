"""One evaluation, as the host functions keep it."""

import dataclasses
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._status import Reason

# What a query leaves for the next one to start from, by name. It only saves time, so there may be none.
WarmArrays = dict[str, NDArray[Any]] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """An evaluation in the user's own numbers, in float64.

    Attributes:
        x: An array for a `Box` or `Candidates`. For a `Space`, a dict of floats, ints and choice values.
        fidelity: For each output a level, a value of its range, or `SKIP`.
        cost: What the budget is charged: the measured cost if one was told, otherwise the nominal one.
        status: `"failed"` trials keep their finite values. In a `"complete"` one, NaN is a value never measured.
        y: One value per output, all NaN until told.
        message: Why the trial failed.
        noise: This result's own standard error of each output, with NaN where none was stated, or `None` if none was.
        reason: Why the optimiser asked for it.
        earlier: The id of the trial that it continues, if its problem is resumable.
    """

    id: int
    x: Any
    fidelity: NDArray[Any]
    cost: float
    status: Literal["pending", "complete", "failed", "cancelled"]
    y: NDArray[np.float64]
    message: str = ""
    noise: NDArray[np.float64] | None = None
    reason: Reason = Reason.NONE
    earlier: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Amendment:
    """The record of one call of `Study.amend`.

    Attributes:
        before: The trial as it was until then.
        time: When it was amended, in ISO 8601 and UTC.
    """

    before: Trial
    time: str
    reason: str


@dataclasses.dataclass(frozen=True)
class Change:
    """The record of one change of a study's problem or of its programs.

    Attributes:
        time: When the study took it over, in ISO 8601 and UTC.
        trials: How many trials the study had then.
        differences: Each in words.
        old_results: What the user said of the results that it bears on, or `None` if there were none.
        copy: The name of the file that holds the study as it was, if any result was set aside.
    """

    time: str
    trials: int
    differences: tuple[str, ...]
    old_results: Literal["keep", "set-aside"] | None = None
    copy: str | None = None
