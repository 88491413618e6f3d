"""One call of a user's function, in a form that can travel to any worker."""

import functools
import time
import traceback
from typing import Any

import numpy as np

from mfosemo_jax._external.outcome import Outcome, TransientError
from mfosemo_jax._problem.resuming import split_passed


class Job:
    """The evaluation of one trial, with any `key`, `args` and `earlier`. It can be pickled even for a lambda."""

    def __init__(self, function: Any, /, *arguments: Any, **named: Any) -> None:
        self._function, self._arguments, self._named = function, arguments, named

    def __call__(self) -> Outcome:
        start = time.perf_counter()
        return self._evaluate()._replace(seconds=time.perf_counter() - start)

    def _evaluate(self) -> Outcome:
        try:
            value = self._function(*self._arguments, **with_typed_key(self._named))
            if isinstance(value, Outcome):
                return value
            value, passed = split_passed(value) if "earlier" in self._named else (value, None)
            # A JAX array is still being computed when it is returned, and may yet raise.
            return Outcome(np.asarray(value) if hasattr(value, "block_until_ready") else value, passed=passed)
        except TransientError as error:
            return Outcome(error=str(error) or type(error).__name__, retry=True)
        except (Exception, SystemExit) as error:
            gone = isinstance(error, FileNotFoundError) and self._named.get("earlier") is not None
            return Outcome(error=explain(error), gone=gone)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self._function), pack((self._arguments, self._named)))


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

    given, named = cloudpickle.loads(arguments)
    return Job(load(function), *given, **named)
