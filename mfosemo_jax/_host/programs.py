"""Lowered programs on disk, beside JAX's compilation cache.

That cache is looked up by the lowered program, so without these a short process spends most of its life tracing.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from mfosemo_jax._host import methods
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.tracing import is_built_in
from mfosemo_jax._problem import schema

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Program(NamedTuple):
    """A function from leaves to leaves, and the structure of its result."""

    call: Callable[..., Any]
    result: Any


def can_keep(setup: Setup) -> bool:
    """A user's code may have changed since another process traced it."""
    return setup.problem.feasible is None and is_built_in(setup.method)


def path_for(setup: Setup, facts: Sequence[Any]) -> Path | None:
    """A file named by all that a program depends on: the setup, `facts`, the libraries, their settings and our code."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    if not directory or "://" in directory or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if not can_keep(setup):
        return None
    described = (schema.describe(setup.problem), methods.describe(setup.method), facts)
    around = (_installation(), jax.default_backend(), sorted(jax.config.values.items()))
    return Path(directory) / "mfosemo" / hashlib.sha256(repr((described, around)).encode()).hexdigest()


@functools.cache
def _installation() -> tuple[str, ...]:
    code = b"".join(source.read_bytes() for source in sorted(Path(__file__).parents[1].rglob("*.py")))
    libraries = ("jax", "jaxlib", "numpy", "scipy", "optax", "evosax")
    return (hashlib.sha256(code).hexdigest(), *map(importlib.metadata.version, libraries))


def read(path: Path) -> Program | None:
    """The program in a file, unless that is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    outline, _, exported = content.partition(b"\n")
    return Program(jax.export.deserialize(bytearray(exported)).call, jax.tree.structure(_example(json.loads(outline))))


def write(path: Path, function: Callable[..., Any], leaves: Sequence[Any]) -> Program:
    """Trace `function`, whose result is made of tuples, and keep it if the file can be written."""
    results: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        results.append(function(*leaves))
        return jax.tree.leaves(results[0])

    exported = jax.export.export(jax.jit(flat))(*leaves)
    content = json.dumps(_outline(results[0])).encode() + b"\n" + exported.serialize()
    draft = path.with_suffix(f".{os.getpid()}")
    with contextlib.suppress(OSError):  # the file only saves time
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return Program(exported.call, jax.tree.structure(results[0]))


def _outline(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return [type(tree).__module__, type(tree).__name__, *map(_outline, tree)]
    return None if tree is None else 0


def _example(outline: Any) -> Any:
    if not isinstance(outline, list):
        return outline
    module, name, *fields = outline
    return getattr(getattr(sys.modules[module], name), "_make", tuple)(map(_example, fields))
