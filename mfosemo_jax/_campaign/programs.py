"""Lowered programs on disk, beside JAX's compilation cache.

That cache is looked up by the lowered program, so a process that asks one question spends most of its life tracing.
"""

import contextlib
import hashlib
import importlib.metadata
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array

from mfosemo_jax._campaign import compiling, methods
from mfosemo_jax._optimizer import ask
from mfosemo_jax._optimizer.filling import Proposal
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, WarmStart
from mfosemo_jax._optimizer.tracing import is_built_in
from mfosemo_jax._problem import schema

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def can_keep(setup: Setup) -> bool:
    """A user's code may have changed since another process traced it."""
    return setup.problem.feasible is None and is_built_in(setup.method)


def choose(setup: Setup, state: State, key: Array) -> tuple[Proposal, WarmStart]:
    """`ask.propose`, traced once for all processes."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    local = directory and "://" not in directory and jax.config.values["jax_enable_compilation_cache"]
    if not local or not can_keep(setup):
        return compiling.call(ask.propose, setup, state, key)
    leaves, structure = jax.tree.flatten(state)

    def flat(key: Array, *leaves: Array) -> tuple[tuple[Any, ...], list[Array]]:
        proposal, warm = ask.propose(setup, jax.tree.unflatten(structure, leaves), key)
        return tuple(proposal), jax.tree.leaves(warm)

    path = Path(directory) / "mfosemo" / _name(setup, leaves)
    program = _read(path) or _write(path, flat, key, *leaves)
    proposal, warm = jax.jit(program.call, compiler_options=compiling.options(small=compiling.is_small(state)))(
        key, *leaves
    )
    return Proposal(*proposal), jax.tree.unflatten(jax.tree.structure(state.warm), warm)


def _name(setup: Setup, leaves: list[Any]) -> str:
    """A digest of all that the program depends on: the setup, the shapes, the libraries, their settings, our code."""
    facts = (
        schema.describe(setup.problem),
        methods.describe(setup.method),
        [(leaf.shape, leaf.dtype) for leaf in leaves],
        [importlib.metadata.version(library) for library in ("jax", "jaxlib", "numpy", "optax", "evosax")],
        jax.default_backend(),
        sorted(jax.config.values.items()),
        [source.read_bytes() for source in sorted(Path(__file__).parents[1].rglob("*.py"))],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _read(path: Path) -> jax.export.Exported | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return jax.export.deserialize(bytearray(content)) if hashlib.sha256(content).digest() == checksum else None


def _write(path: Path, function: Callable[..., Any], *arguments: Any) -> jax.export.Exported:
    program = jax.export.export(jax.jit(function))(*arguments)
    content, draft = program.serialize(), path.with_suffix(f".{os.getpid()}")
    with contextlib.suppress(OSError):  # the file only saves time
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program
