"""Where a sweep's seeds run: how many at once, on which devices, and how they get there and back."""

import functools
import math
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mfosemo_jax._host import compiling
from mfosemo_jax._optimizer.setup import Setup

_SEEDS = PartitionSpec("seeds")
# A CPU gains from a few seeds sharing each operation's overhead, and loses once their arrays leave its cache.
_CPU_MEGABYTES = 16
_ASSUMED_ACCELERATOR_BYTES = 2**32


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
