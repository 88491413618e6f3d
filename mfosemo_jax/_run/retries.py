"""The trials that wait for another attempt, after a failure that was not their design's fault."""

import math
import time
from collections import Counter

from mfosemo_jax._trials.trial import Trial

FIRST_WAIT, LONGEST_WAIT = 1.0, 600.0


class Retries:
    """Each failed attempt at a trial doubles its wait.

    Attributes:
        waiting: Each trial by its id, with the time at which it is due.
        attempts: How many attempts at each trial have failed since an evaluation last ended in another way.
    """

    def __init__(self) -> None:
        self.waiting: dict[int, tuple[float, Trial]] = {}
        self.attempts: Counter[int] = Counter()

    @staticmethod
    def wait(attempts: int) -> float:
        """The seconds to wait after this many attempts."""
        return min(FIRST_WAIT * 2.0 ** min(attempts - 1, 64), LONGEST_WAIT)

    def add(self, trial: Trial) -> None:
        """Count a failed attempt, and let the trial wait."""
        self.attempts[trial.id] += 1
        self.waiting[trial.id] = (time.monotonic() + self.wait(self.attempts[trial.id]), trial)

    def succeeded(self) -> None:
        """An evaluation got through, so the outage may be over, or a licence free. No trial waits long for that."""
        self.attempts.clear()
        soon = time.monotonic() + FIRST_WAIT
        self.waiting = {trial_id: (min(due, soon), trial) for trial_id, (due, trial) in self.waiting.items()}

    def due(self) -> Trial | None:
        """Take a trial whose wait is over."""
        over = [trial_id for trial_id, (due, _) in self.waiting.items() if due <= time.monotonic()]
        return self.waiting.pop(min(over))[1] if over else None

    def seconds_left(self) -> float:
        """Until the next trial is due."""
        return max(0.0, min((due for due, _ in self.waiting.values()), default=math.inf) - time.monotonic())
