"""One call of a user's function, in a form that can travel to any worker."""

import dataclasses
import functools
import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from mfosemo_jax._external.errors import ChangedError, ProgramError, TransientError
from mfosemo_jax._problem.resuming import split_passed


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a function returned, or why it did not: one line, then the traceback.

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


class Job:
    """The evaluation of one trial. It can be pickled even if the function is a lambda.

    A simulator that needs to know which trial it serves has a method `for_trial(id, study_path)`, which returns the
    function to call. The path is `None` for a run without a file. `named` holds any `key`, `args` and `earlier`.
    """

    def __init__(
        self, function: Any, trial_id: int, study: Path | None, x: Any, fidelity: Any, named: dict[str, Any]
    ) -> None:
        self._function, self._arguments = function, (trial_id, study, x, fidelity, named)

    def __call__(self) -> Outcome:
        start = time.perf_counter()
        return dataclasses.replace(self._evaluate(), seconds=time.perf_counter() - start)

    def _evaluate(self) -> Outcome:
        function, (trial_id, study, x, fidelity, named) = self._function, self._arguments
        try:
            if hasattr(type(function), "for_trial"):
                function = function.for_trial(trial_id, study)
            value = function(x, fidelity, **with_typed_key(named))
            value, passed = split_passed(value) if "earlier" in named else (value, None)
            # A JAX array is still being computed when it is returned, and may yet raise.
            return Outcome(np.asarray(value) if hasattr(value, "block_until_ready") else value, passed=passed)
        except ProgramError as error:  # its message is complete, and other outputs may have been paid for
            return Outcome(error.values or None, str(error))
        except TransientError as error:
            return Outcome(error=str(error) or type(error).__name__, retry=True)
        except ChangedError as error:
            return Outcome(error=str(error), halt=True)
        except (Exception, SystemExit) as error:
            gone = isinstance(error, FileNotFoundError) and named.get("earlier") is not None
            return Outcome(error=explain(error), gone=gone)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self._function), pack(self._arguments))


def with_typed_key(named: dict[str, Any]) -> dict[str, Any]:
    """A key travels as its words, so that only a stochastic problem loads JAX in a worker."""
    if "key" not in named:
        return named
    import jax

    return named | {"key": jax.random.wrap_key_data(named["key"], impl="threefry2x32")}


def explain(error: BaseException) -> str:
    """An exception as the message of a failed trial."""
    text = f"{type(error).__name__}: {error}\n\n{''.join(traceback.format_exception(error))}"
    if stderr := getattr(error, "stderr", None):  # a program that was run has usually said what went wrong
        text += f"\nStandard error:\n{stderr.decode(errors='replace') if isinstance(stderr, bytes) else stderr}"
    return text.rstrip()


def timed_out(timeout: float | None) -> Outcome:
    """The outcome of an evaluation that took too long."""
    return Outcome(error=f"TimeoutError: the evaluation timed out after {timeout:g} s.", seconds=timeout)


def check_portable(name: str, value: Any) -> None:
    """Refuse a function, or its arguments, that cannot be sent to another process."""
    try:
        pack(value)
    except Exception as error:
        raise TypeError(
            f"{name} cannot be sent to another process ({error}). Open files and connections inside evaluate, "
            "or give a ThreadPoolExecutor as executor."
        ) from None


def pack(value: Any) -> bytes:
    """Pickle a value, with the code of functions that cannot be imported."""
    import cloudpickle

    return cloudpickle.dumps(value)


@functools.lru_cache(maxsize=4)
def load(packed: bytes) -> Any:
    """A worker keeps one copy of a function, and with it whatever it has loaded or JAX has compiled for it."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _unpack(function: bytes, arguments: bytes) -> Job:
    import cloudpickle

    return Job(load(function), *cloudpickle.loads(arguments))
