"""Compiling the core's functions for the host, where a slower program that is ready sooner usually pays."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from mfosemo_jax._core import recommend, update
from mfosemo_jax._core.state import State
from mfosemo_jax._host import cache, methods, notices
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._space import layout_of

# Up to this capacity a run takes too few steps to repay any optimisation, but for the programs that are one long loop.
# The choice must not depend on anything that a study does not store, since it changes the rounding.
_SMALL = 64
_LOOPS = (update.update, recommend.estimate)


class Program(NamedTuple):
    """A function from leaves to leaves, which may still be compiling, and the shapes of its result."""

    compiled: Future[Any]
    result: Any

    def __call__(self, *leaves: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.result), self.compiled.result()(*leaves))


def device() -> Any:
    """Where JAX puts a new array: `jax.default_device`, or else the first of the default back end."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@functools.cache
def _exists(option: str, value: Any) -> bool:
    try:
        jax.jit(abs, compiler_options={option: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(on: Any, *, small: bool) -> dict[str, Any]:
    """Options for XLA's CPU back end, less those that it lacks or that the user has set in `XLA_FLAGS`."""
    wanted = {"xla_backend_optimization_level": 0 if small else 1, "xla_cpu_use_fusion_emitters": False}
    if on.platform != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {option: value for option, value in wanted.items() if option not in flags and _exists(option, value)}


def is_ours(setup: Setup) -> bool:
    """Whether the programs hold none of a user's code, which may have changed since another process traced it."""
    return setup.shared and setup.problem.feasible is None


def _structure(setup: Setup) -> tuple[Any, ...]:
    """All that a setup of the library's own parts is made of, but for its numbers."""
    method, spec = jax.tree.map(lambda _: 0.0, (setup.method, setup.spec))
    domain = (
        type(spec.domain).__name__,
        layout_of(spec.domain.space).describe(),
        list(map(dataclasses.asdict, spec.domain.linear)),
    )
    return methods.describe(method), domain, spec.replace(domain=None)


def prepare(function: Callable[..., Any], setup: Setup, *arguments: Any) -> Program:
    """Start to compile what `call` would need for arguments of these shapes, and return without waiting for XLA."""
    static = tuple(argument for argument in arguments if type(argument) is int)
    given = (setup.numbers(), *arguments[len(static) :])
    small = function not in _LOOPS and all(len(each.rows.used) <= _SMALL for each in given if isinstance(each, State))
    shapes = tuple((np.shape(leaf), leaf.dtype) for leaf in jax.tree.leaves(given))
    name = (function.__module__, function.__name__, static, shapes)

    def make() -> Program:
        facts = (_structure(setup), name) if is_ours(setup) else None
        return program_of(setup.bound(function, *static), given, [device()], facts, options(device(), small=small))

    program = setup.kept(key := (name, cache.settings()), make)
    if program.compiled.done() and program.compiled.exception():
        setup.forget(key)
    return program


def call(function: Callable[..., Any], setup: Setup, *arguments: Any, scale: Any = None) -> Any:
    """`function(method, spec, ...)` as NumPy arrays, for values divided by `scale`. Python's ints are static."""
    leaves = jax.tree.leaves([argument for argument in arguments if type(argument) is not int])
    return jax.device_get(prepare(function, setup, *arguments)(*setup.numbers(scale), *leaves))


def program_of(
    function: Callable[..., Any],
    arguments: Any,
    devices: Sequence[Any],
    facts: Any,
    settings: dict[str, Any],
    **placed: Any,
) -> Program:
    """Load a function's program from the cache, or start to compile it and keep it there.

    `facts` name all that the program depends on. Without them it has to be traced, and is known by its text.
    """
    where = (settings, [(each.id, each.device_kind, each.client.platform_version) for each in devices])
    keeps, path = len(devices) == 1 and cache.path_for() is not None, None
    if keeps and facts is not None and (found := _loaded(path := cache.path_for(facts, where), devices)):
        return Program(*found)
    leaves, structure = jax.tree.flatten(arguments)
    results: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        found = function(*jax.tree.unflatten(structure, leaves))
        results.append(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), found))
        return jax.tree.leaves(found)

    # What JAX loads from its own cache cannot be stored again. Under a name of its own, this is never found there.
    flat.__name__ = function.__name__ + (f"_{uuid.uuid4().hex}" if keeps else "")
    if facts is not None:
        notices.compiling()
    with _without_tracebacks():
        # With its unused arguments, the text tells apart programs that differ only in which arguments they read.
        lowered = jax.jit(flat, keep_unused=True, **placed).lower(*jax.eval_shape(lambda *given: given, *leaves))
    if facts is None:
        if keeps and "callback" not in (text := lowered.as_text().partition("\n")[2]):
            path = cache.path_for(hashlib.sha256(text.encode()).digest(), where)
        if found := _loaded(path, devices):
            return Program(found[0], results[0])
        notices.compiling()
    return Program(_in_background(lowered, settings, path, None if facts is None else results[0]), results[0])


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Lowering otherwise writes a call stack for every operation, which no error of the host shows."""
    before = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    finally:
        jax.config.update("jax_traceback_in_locations_limit", before)


def _loaded(path: Path | None, devices: Sequence[Any]) -> tuple[Future[Any], Any] | None:
    if path is None or (entry := cache.read(path)) is None:
        return None
    # JAX finds the LAPACK routines that a program calls only when it lowers one.
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    future: Future[Any] = Future()
    (program, given, returned), result = entry
    future.set_result(serialize_executable.deserialize_and_load(program, given, returned, devices[0].client, devices))
    return future, result


def _in_background(lowered: Any, settings: dict[str, Any], path: Path | None, result: Any) -> Future[Any]:
    """XLA runs without Python's lock, so the next program is traced, or a design is evaluated, meanwhile."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            compiled = lowered.compile(settings or None)
        except BaseException as error:
            return future.set_exception(error)
        try:
            if path is not None:
                with contextlib.suppress(
                    ValueError, NotImplementedError, jax.errors.JaxRuntimeError
                ):  # not every back end can
                    cache.write(path, (serialize_executable.serialize(compiled), result))
        finally:
            future.set_result(compiled)

    threading.Thread(target=work, name="mfosemo-compile").start()
    return future
