"""The start of every command: its process settings, and how its errors are shown."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mfosemo_jax._run import gpu
from mfosemo_jax.cli._parser import build_parser

_CACHE_BYTES = 2**29


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. `mfosemo --help` lists both."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "jax" not in sys.modules:
        os.environ.update(gpu.defaults())
        gc.set_threshold(100_000, 50)  # tracing makes millions of objects that all stay alive
    try:
        _load_blas(
            solves=(solves := arguments.solves or (arguments.command == "export" and arguments.table != "trials"))
        )
        if solves:
            _keep_programs()
        from mfosemo_jax.cli._loading import apply_problem_file

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            apply_problem_file(arguments)
            module, function = arguments.action.split(".")
            code = getattr(importlib.import_module(f"mfosemo_jax.cli.{module}"), function)(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt as error:
        _complain("interrupted", *getattr(error, "__notes__", ()))
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
        if arguments.traceback:
            raise
        _complain(f"error: {error}", *getattr(error, "__notes__", ()))
        return 1 if isinstance(error, RuntimeError) else 2


def _keep_programs() -> None:
    """Turn on JAX's persistent cache, so that each command finds what earlier ones compiled, unless the user has."""
    import jax

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if jax.config.values["jax_compilation_cache_dir"] is None and os.path.isabs(home):
        jax.config.update("jax_compilation_cache_dir", os.path.join(home, "mfosemo", "jax"))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it only saves time
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or lowering writes a call stack for each operation


def _load_blas(*, solves: bool) -> None:
    """Give OpenBLAS one thread: its threads wait by spinning, which makes small solves crawl on a busy machine.

    It reads the variable once, as it loads, so the programs that a simulator starts need not inherit it.
    """
    if "OPENBLAS_NUM_THREADS" in os.environ:
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        importlib.import_module("scipy.linalg" if solves else "numpy")  # JAX solves with SciPy's own copy
    finally:
        del os.environ["OPENBLAS_NUM_THREADS"]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}")


def _complain(*paragraphs: str) -> None:
    from mfosemo_jax.cli._wording import note

    note("\n".join(paragraphs))
