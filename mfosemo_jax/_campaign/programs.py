"""Lowered programs on disk, beside JAX's compilation cache.

That cache is looked up by the lowered program, so a process that asks one question spends most of its life tracing.
"""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jaxtyping import Array

from mfosemo_jax._optimizer import ask, factories
from mfosemo_jax._optimizer.filling import Choice
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import Memory, State
from mfosemo_jax._problem import schema

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def choose(plan: Plan, state: State, key: Array) -> tuple[Choice, Memory]:
    """`ask.choose`, traced once for all processes. A user's function may have changed, so it is traced every time."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    local = directory and "://" not in directory and jax.config.values["jax_enable_compilation_cache"]
    if not local or plan.problem.feasible is not None or plan.rule not in factories.RULES.values():
        return ask.choose(plan, state, key)
    leaves, structure = jax.tree.flatten(state)

    def flat(key: Array, *leaves: Array) -> tuple[tuple[Array, ...], ...]:
        return tuple(map(tuple, ask.choose(plan, jax.tree.unflatten(structure, leaves), key)))

    path = Path(directory) / "mfosemo" / _name(plan, leaves)
    program = _read(path) or _write(path, flat, key, *leaves)
    choice, memory = program.call(key, *leaves)
    return Choice(*choice), Memory(*memory)


def _name(plan: Plan, leaves: list[Any]) -> str:
    """A digest of all that the program depends on: the plan, the shapes, the libraries, their settings and our code."""
    options = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    facts = (
        schema.describe(options.pop("problem")),
        schema.describe_options(options),
        [(leaf.shape, leaf.dtype) for leaf in leaves],
        [library.__version__ for library in (jax, jaxlib, np, optax)],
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
