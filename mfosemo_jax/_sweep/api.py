"""Many seeds of one problem, through the compiled step under `vmap`, and the devices that share them.

The host keeps every seed's state, which is small, and takes all unfinished seeds a few steps further in each round.
So a finished seed soon leaves its place in a chunk.
"""

import functools
import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._api import optimizer_of
from mfosemo_jax._host import compiling, methods
from mfosemo_jax._host.engine import Engine, check_seed, key_for
from mfosemo_jax._optimizer import arguments, start, step
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.setup import Setup, Simulator, Structure
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._problem import Problem
from mfosemo_jax._progress import open_bar, show_spent
from mfosemo_jax._results.sweeps import SweepResult, failures, spent, take
from mfosemo_jax._status import Status
from mfosemo_jax._trials import values
from mfosemo_jax._trials.values import capacity_for

__all__ = ["SweepResult", "sweep"]

_STEPS_PER_ROUND = 4
_MOST_SEEDS = 2**20
# A step pays for the empty rows too. This many seeds repay compiling it for a capacity that one run would skip.
_MANY_SEEDS, _SNUG_CAPACITY = 32, 32
_SEEDS = PartitionSpec("seeds")
# A CPU gains from a few seeds sharing each operation's overhead, and loses once their arrays leave its cache.
_CPU_MEGABYTES = 16
_ASSUMED_ACCELERATOR_BYTES = 2**32


class _Run(NamedTuple):
    """One seed's progress, or a batch of them."""

    seed: Any
    state: State
    status: Any
    fell_back: Any


class Devices:
    """The devices that share a sweep. They may belong to several processes, each of which then holds every seed."""

    def __init__(self, devices: Iterable[Any] | None, arguments: object) -> None:
        """Processes compare the `repr` of their `arguments`, because any difference would mix up their seeds."""
        chosen = _check_devices(devices)
        self.mesh = Mesh(np.array(chosen), ("seeds",))
        self._sharding = NamedSharding(self.mesh, _SEEDS)
        self._distributed = not self._sharding.is_fully_addressable
        self.leads = jax.process_index() == chosen[0].process_index
        own = [zlib.crc32(repr(arguments).encode()), min(map(_megabytes, self.mesh.local_devices))]
        table = np.tile(np.array(own, np.uint32), (len(chosen), 1))
        if self._distributed:
            table = self._gather(self._scatter(table))
        if np.ptp(table[:, 0]):
            raise ValueError("Every process must call sweep with the same problem, budget, seeds and options.")
        self._bytes = int(table[:, 1].min()) * 2**20

    def width(self, seeds: int, bytes_per_seed: int, chunk_size: int | None) -> int:
        """How many seeds one call takes over all devices, evened out so that the last call is not mostly padding."""
        each = math.ceil(seeds / self.mesh.size)
        calls = math.ceil(each / (chunk_size or max(1, self._bytes // bytes_per_seed)))
        return math.ceil(each / calls) * self.mesh.size

    def map(self, program: Callable[[Any, Any], Any], common: Any, batch: Any) -> Any:
        """Run a `program` on a pytree of NumPy arrays, and return NumPy arrays."""
        if self._distributed:
            return self._gather(program(common, self._scatter(batch)))
        return jax.tree.map(np.asarray, program(common, batch))

    def _scatter(self, batch: Any) -> Any:
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, self._sharding, a.__getitem__), batch)

    def _gather(self, batch: Any) -> Any:
        # A process's devices wait for each other here rather than inside the collective, which times out.
        return jax.tree.map(np.asarray, _replicate(self.mesh)(jax.block_until_ready(batch)))


def sweep(
    problem: Problem,
    budget: float,
    seeds: int | Iterable[int],
    *,
    progress: bool | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    args: Any = None,
    **options: Any,
) -> SweepResult:
    """Optimise `problem.evaluate`, which must be written in JAX, once for each seed.

    A seed that ends early, or whose evaluations fail, gives a warning and leaves the others running. After
    `jax.distributed.initialize`, call this with the same arguments in every process: each gets all the results.

    Args:
        budget: The most that each seed spends.
        seeds: A count, for the seeds 0, 1, ..., or the seeds themselves.
        progress: Show a bar. By default, only in a terminal or a notebook.
        chunk_size: The most seeds that one device steps at once. By default, what suits its memory.
        devices: The JAX devices that share the seeds. By default, all of them.
        args: Any pytree of arrays, which `evaluate` gets as `args=` in every seed.
        **options: The optimiser's options, such as `acquisition` or `paper=True`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r:.80}.")
    if problem.evaluate is None:
        raise ValueError("sweep needs a problem with an evaluate function that is written in JAX.")
    budget, chosen = values.check_positive("budget", budget), _check_seeds(seeds)
    chunk_size = None if chunk_size is None else _checks.integer("chunk_size", chunk_size, 1)
    engine = Engine(optimizer_of(problem, options), chosen[0])
    engine.check_budget([], budget)
    optimizer, setup = engine.optimizer, engine.optimizer._setup
    simulator, args = optimizer._simulator(key_for(0, 0), args), jax.tree.map(np.asarray, jax.device_put(args))
    runs = _start(setup, chosen, budget)
    layout = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(runs)]
    settings = (methods.describe(setup.method), [leaf.tolist() for leaf in jax.tree.leaves((setup.spec, args))], layout)
    shared = Devices(devices, (problem.name, budget, chosen, chunk_size, settings))
    with open_bar(budget, progress if shared.leads else False) as bar:
        while True:
            for _ in _rounds(setup, simulator, args, runs, budget, shared, chunk_size):
                ended = runs.status > Status.FULL
                mean = np.where(ended, budget, spent(setup, runs.state.rows)).mean()
                show_spent(bar, mean, f"{ended.sum()} of {len(chosen)} seeds done")
            if (larger := _grown(setup, runs)) is None:
                break
            runs = larger
    for note in _notes(runs):
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return SweepResult(engine, chosen, runs.state, runs.status)


def _check_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, str | bytes) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        if _checks.integer("seeds, if not a list of seeds,", seeds, 1) > _MOST_SEEDS:
            raise ValueError(f"seeds is a count, of at most {_MOST_SEEDS:,}. For that one seed, give [{seeds}].")
        return list(range(seeds))
    chosen = [check_seed(seed) for seed in (seeds.tolist() if hasattr(seeds, "tolist") else seeds)]
    if not chosen:
        raise ValueError("seeds must hold at least one seed.")
    distinct, counts = np.unique(chosen, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"seeds must be distinct, but {distinct[counts.argmax()]} is given more than once.")
    return chosen


def _start(setup: Setup, seeds: list[int], budget: float) -> _Run:
    """Seed by seed, so that one small program serves any number of them. Only their designs differ."""
    initial = len(setup.spec.queries)
    snug = len(seeds) >= _MANY_SEEDS and 2 * initial <= _SNUG_CAPACITY
    capacity = _SNUG_CAPACITY if snug else capacity_for(initial, setup.method.model)
    arguments.capacity(setup, capacity)

    state = start.blank(setup.spec, capacity, dtype := jnp.result_type(float))
    limit: Any = np.asarray(budget, dtype)
    state = state._replace(warm=compiling.call(start.first_warm_start, setup), budget=limit)
    states = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(seeds), axis=0), state)
    for position, seed in enumerate(seeds):
        states.design[position] = compiling.call(start.design_points, setup, key_for(seed, 0))
    return _Run(np.array(seeds, np.uint32), states, np.zeros(len(seeds), np.int32), np.zeros(len(seeds), bool))


def _advance(method: Method, spec: Spec, simulator: Simulator, args: Any, run: _Run) -> _Run:
    """Take one seed through a round. Under `vmap`, the loop leaves a seed that has ended as it is."""

    def one(carry: tuple[Any, _Run]) -> tuple[Any, _Run]:
        steps, run = carry
        # Under `vmap` a seed that has ended goes through the step too. With no budget it evaluates nothing.
        funded = run.state._replace(budget=jnp.where(unfinished(carry), run.state.budget, -1))
        state, info = step.step(method, spec, simulator, funded, key_for(run.seed, run.state.next_id + 1, jnp), args)
        status = jnp.asarray(info.status, jnp.int32)
        return steps + 1, _Run(run.seed, state, status, run.fell_back | (status == Status.FALLBACK.value))

    def unfinished(carry: tuple[Any, _Run]) -> Any:
        return (carry[0] < _STEPS_PER_ROUND) & (carry[1].status < Status.FULL.value)

    return jax.lax.while_loop(unfinished, one, (0, run))[1]


@functools.lru_cache(8)
def _program(structure: Structure, simulator: Simulator, mesh: Any) -> Any:
    return program_for(structure.bound(_advance, simulator), mesh)


def _rounds(
    setup: Setup, simulator: Simulator, args: Any, runs: _Run, budget: float, shared: Devices, chunk_size: int | None
) -> Iterator[None]:
    """Advance `runs` in place until each has ended or is full. One width, and so one program, serves all rounds."""
    allowance, common = runs.state.budget, (setup.numbers(), args)
    size = bytes_per_seed(setup, runs.state.rows.used.shape[1], allowance.dtype.itemsize)
    width = shared.width(int(np.sum(runs.status < Status.FULL)), size, chunk_size)
    program = _program(setup.structure, simulator, shared.mesh)
    while len(live := np.flatnonzero(runs.status < Status.FULL)):
        for first in range(0, len(live), width):
            chunk = live[first : first + width]
            padded = take(runs, np.resize(chunk, width))
            padded.status[len(chunk) :] = Status.BUDGET_SPENT
            later = take(shared.map(program, common, padded), slice(len(chunk)))
            # If rounding let a query past the budget, its seed repeats the round with a little less.
            within = spent(setup, later.state.rows) <= budget * (1 + 1e-13)
            for stored, new in zip(jax.tree.leaves(runs), jax.tree.leaves(later), strict=True):
                stored[chunk[within]] = new[within]
            allowance[chunk[~within]] *= 1 - 32 * np.finfo(allowance.dtype).eps
        yield


def _grown(setup: Setup, runs: _Run) -> _Run | None:
    """The runs at the next capacity, unless none needs it or it is past the limits."""
    full, capacity = runs.status == Status.FULL, capacity_for(runs.state.rows.used.shape[1] + 1, setup.method.model)
    if not full.any():
        return None
    try:
        arguments.capacity(setup, capacity)
    except ValueError:
        return None
    state = runs.state._replace(rows=runs.state.rows.padded(capacity, np))
    return runs._replace(state=state, status=np.where(full, np.int32(Status.OK), runs.status))


def _notes(runs: _Run) -> Iterator[str]:
    def which(mask: NDArray[np.bool_]) -> str:
        listed = ", ".join(map(str, runs.seed[mask][:8])) + (", ..." if mask.sum() > 8 else "")
        return f"{mask.sum()} of {len(mask)} seeds ({listed})"

    rows = runs.state.rows
    for status in map(Status, np.unique(runs.status).tolist()):
        if status not in (Status.BUDGET_SPENT, Status.CONVERGED):
            full = f"The limits allow this problem no more than {rows.used.shape[1]} evaluations."
            yield f"{which(runs.status == status)} ended early. {full if status == Status.FULL else status.message}"
    if runs.fell_back.any():
        yield f"At least once in {which(runs.fell_back)}: {Status.FALLBACK.message}"
    if (failed := failures(rows)).any():
        yield (
            f"{failed.sum()} of {rows.used.sum()} evaluations gave NaN or infinity and were charged, "
            f"in {which(failed > 0)}."
        )


def program_for(function: Callable[..., Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """`function(*common, row)` as a function of `common` and of a batch of rows, which the mesh's devices share.

    Without `shard_map`, XLA would gather all seeds for each factorisation and keep all devices' loops in step.
    """

    def rounds(common: Any, batch: Any) -> Any:
        return jax.vmap(functools.partial(function, *common))(batch)

    specs, options = (PartitionSpec(), _SEEDS), dict(compiling.options(mesh.devices.flat[0], small=False))
    sharded = jax.shard_map(rounds, mesh=mesh, in_specs=specs, out_specs=_SEEDS, check_vma=False)
    placed = tuple(NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(sharded, in_shardings=placed, compiler_options=options or None)


def bytes_per_seed(setup: Setup, capacity: int, itemsize: int) -> int:
    """An estimate of one step's working memory: the larger of the fit's matrices and the search's."""
    spec, rows = setup.spec, min(capacity, getattr(setup.method.model, "exact_rows", capacity))
    candidates = getattr(setup.method.search, "population", 128)  # a user's search need not say
    return itemsize * spec.outputs * max(10 * rows**2, candidates * (6 * capacity + 1024))


@functools.lru_cache(maxsize=8)
def _replicate(mesh: Mesh) -> Any:
    return jax.jit(lambda batch: batch, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _megabytes(device: Any) -> int:
    if device.platform == "cpu":
        return _CPU_MEGABYTES
    return int((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)) // 4 // 2**20


def _check_devices(devices: Iterable[Any] | None) -> list[Any]:
    if devices is None:
        return list(jax.devices()) if jax.config.values["jax_default_device"] is None else [compiling.device()]
    chosen = list(devices) if isinstance(devices, Iterable) else [None]
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices()[:2], not {devices!r:.80}.")
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, not {chosen!r:.200}.")
    if not any(device.process_index == jax.process_index() for device in chosen):
        raise ValueError("devices must include at least one device of this process.")
    return chosen
