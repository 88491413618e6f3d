"""The start of every command: its process settings, and how its errors are shown."""

import functools
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfosemo_jax._host import cache, notices
from mfosemo_jax._run import gpu
from mfosemo_jax.cli._parser import build_parser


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
        _load_blas(solves=arguments.solves(arguments))
        from mfosemo_jax.cli._loading import apply_problem_file

        with (
            warnings.catch_warnings(),
            notices.on_compiling(functools.cache(_say_compiling)),
            cache.kept_in(_cache_folder()),
        ):
            warnings.showwarning = _show_warning
            apply_problem_file(arguments)
            code = arguments.action(arguments)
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


def _cache_folder() -> Path | None:
    """Where each command finds what earlier ones compiled."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mfosemo" / "programs"
    except RuntimeError:  # there is no home, and the cache only saves time
        return None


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


def _say_compiling() -> None:
    if sys.stderr.isatty():
        _complain("compiling for this problem, which later commands will not need to repeat.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}")


def _complain(*paragraphs: str) -> None:
    from mfosemo_jax.cli._wording import note

    note("\n".join(paragraphs))
