"""Where the library keeps its compiled programs, so that it can drop its own and no others.

Each program takes thousands of the memory maps that Linux allows a process, and XLA crashes without a message when
there are no more.
"""

import gc
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

_Value = TypeVar("_Value")

# Past the first share of the maps, all but a few programs are dropped. Past the second, one more might not fit.
_SHORT, _EXHAUSTED = 0.6, 0.85
_GROWTH = 0.1  # where the maps are not ours to free, dropping is tried again only after so many more are taken
_SPARED = 12

_lock, _clock = threading.RLock(), itertools.count()
_after_dropping = 0.0
_stores: "weakref.WeakSet[Store]" = weakref.WeakSet()


class Store:
    """Up to `size` things that hold compiled code. The one that has gone unused the longest makes way."""

    def __init__(self, size: int) -> None:
        self._size, self._entries = size, dict[Hashable, tuple[int, Any]]()
        with _lock:
            _stores.add(self)

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """What is kept for `key`, made first if need be."""
        with _lock:
            if key in self._entries:
                value = self._entries.pop(key)[1]
            else:
                make_room()
                value = make()
            self._entries[key] = next(_clock), value
            if len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]
            return value

    def drop(self, key: Hashable) -> None:
        with _lock:
            self._entries.pop(key, None)


def share_of_maps() -> float:
    """How much of its memory maps the process has used, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def make_room() -> None:
    """Before more is compiled, drop the library's older programs if maps are short. They compile again if needed."""
    global _after_dropping
    if (share := share_of_maps()) <= _SHORT:
        _after_dropping = 0.0
    if share <= min(max(_SHORT, _after_dropping + _GROWTH), _EXHAUSTED):
        return
    with _lock:
        uses = sorted(
            ((used, store, key) for store in _stores for key, (used, _) in store._entries.items()),
            key=lambda use: use[0],
        )
        while len(uses) > _SPARED:
            _, store, key = uses.pop(0)
            store.drop(key)
            del store, key
    while gc.collect():  # an optimiser's last reference may go only with its program's
        pass
    if (_after_dropping := share_of_maps()) > _EXHAUSTED:
        raise RuntimeError(
            "This process holds so much compiled code that Linux would not let it compile more. Drop the functions "
            "that you have jitted and no longer need, call jax.clear_caches(), or raise vm.max_map_count."
        )
