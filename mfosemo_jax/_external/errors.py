"""The ways in which an evaluation can give no result, which a run treats differently."""

from collections.abc import Sequence


class TransientError(RuntimeError):
    """Raise this in `evaluate` for a failure that is not the design's fault, such as a licence server that is down.

    `run` tries the trial again after a growing wait. The attempt is not charged, and the model learns nothing from it.
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(message)


class ProgramError(RuntimeError):
    """A program did not give every value. `values` holds those that are known all the same, and NaN for the others."""

    def __init__(self, message: str, values: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.values = list(values)


class ChangedError(RuntimeError):
    """A file that decides the results has changed during the run, which therefore cannot go on."""
