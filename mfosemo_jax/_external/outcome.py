"""How an evaluation ended."""

from typing import Any, NamedTuple


class TransientError(RuntimeError):
    """Raise this in `evaluate` for a failure that is not the design's fault, such as a licence server that is down.

    `run` tries the trial again after a growing wait. The attempt is not charged, and the model learns nothing from it.
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(message)


class Outcome(NamedTuple):
    """What a function or a program gave, and why it did not give all: one line, then the evidence.

    Attributes:
        seconds: How long it took.
        retry, halt: The design is not at fault, and the run should try it again, or stop.
        gone: It was to continue a trial, and did not find that one's checkpoint.
        passed: The values on the way, by fidelity.
    """

    value: Any = None
    error: str = ""
    seconds: float | None = None
    retry: bool = False
    halt: bool = False
    gone: bool = False
    passed: Any = None
