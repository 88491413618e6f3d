"""Compiled programs on disk, so that a short process neither traces nor compiles.

JAX's own cache is looked up by the lowered program, never replaces a damaged entry, and serves every function in the
process, a user's simulator too. This one holds the library's programs alone. Importing it loads no JAX.
"""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Past this many bytes, the entries that have gone unused the longest are deleted.
SIZE_LIMIT = 2**29
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ENTRY = re.compile(r"[0-9a-f]{64}(\.\w+)?")

_fallback: contextvars.ContextVar[Path | None] = contextvars.ContextVar("fallback", default=None)


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Keep programs in this folder, unless the user has given JAX a cache directory."""
    token = _fallback.set(folder)
    try:
        yield
    finally:
        _fallback.reset(token)


def _folder() -> Path | None:
    import jax

    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or "") or chosen == "":
        return None
    return _fallback.get() if chosen is None else Path(chosen) / "mfosemo"


def path_for(*facts: Any) -> Path | None:
    """A file named by all that a program depends on: `facts`, our code, the libraries, their settings and the CPU."""
    if (folder := _folder()) is None:
        return None
    around = (_installation(), settings(), os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS"))
    return folder / hashlib.sha256(repr((facts, around)).encode()).hexdigest()


def settings() -> str:
    """JAX's settings, which may change what a function compiles to."""
    import jax

    return repr(
        [item for item in sorted(jax.config.values.items()) if "cache" not in item[0] and "traceback" not in item[0]]
    )


@functools.cache
def _installation() -> tuple[Any, ...]:
    code = b"".join(source.read_bytes() for source in sorted(Path(__file__).parents[1].rglob("*.py")))
    libraries = ("jax", "jaxlib", "numpy", "scipy", "optax", "evosax", "flax")
    return hashlib.sha256(code).hexdigest(), *map(importlib.metadata.version, libraries), sys.version, _processor()


def _processor() -> str:
    """A home directory may be shared by machines whose instructions differ."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return f"{platform.machine()} {platform.node()}"


def read(path: Path) -> Any:
    """What a file holds, or `None` if it is missing or damaged. It is then written anew."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() != stored[:_CHECKSUM_BYTES]:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return pickle.loads(stored[_CHECKSUM_BYTES:])


def write(path: Path, entry: Any) -> None:
    """Keep an entry if the file can be written: it only saves time."""
    content, draft = pickle.dumps(entry), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.iterdir() if _ENTRY.fullmatch(entry.name)]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        if (total := total + status.st_size) > SIZE_LIMIT:
            entry.unlink(missing_ok=True)
