"""How the host compiles, and how the library keeps within the memory maps that a process may have."""

import weakref

import jax
import pytest
from campaign_problems import finish, start

from mfosemo_jax._host import compiling
from mfosemo_jax._optimizer import programs


def test_the_users_own_flags_prevail(monkeypatch):
    def level(small):
        return compiling.options(jax.devices("cpu")[0], small=small).get("xla_backend_optimization_level")

    monkeypatch.setenv("XLA_FLAGS", "")
    assert [level(True), level(False)] == [0, 1]
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert level(True) is None


@pytest.fixture
def store(monkeypatch):
    """The only store that `make_room` sees, so that other tests keep their programs."""
    monkeypatch.setattr(programs, "_stores", weakref.WeakSet())
    monkeypatch.setattr(programs, "_after_dropping", 0.0)
    return programs.Store(100)


def test_when_room_is_short_our_oldest_programs_go_and_none_of_the_users(store, monkeypatch):
    traces = []
    users = jax.jit(lambda x: traces.append(1) or x + 1)
    users(1.0)
    monkeypatch.setattr(programs, "share_of_maps", lambda: 0.1)
    kept = [weakref.ref(store.get(number, lambda: jax.jit(lambda x: 2 * x))) for number in range(30)]
    programs.make_room()
    assert all(program() for program in kept)
    monkeypatch.setattr(programs, "share_of_maps", lambda: 0.7)
    programs.make_room()
    assert [program() is not None for program in kept] == [False] * 18 + [True] * 12
    assert users(2.0) == 3 and len(traces) == 1
    later = [weakref.ref(store.get(number, lambda: jax.jit(lambda x: 3 * x))) for number in range(30, 60)]
    assert all(program() for program in later)  # dropping freed nothing, so it is not tried for each new program


@pytest.mark.skipif(not programs.share_of_maps(), reason="the system does not list its memory maps")
def test_dropped_programs_give_their_maps_back(store, monkeypatch):
    start = programs.share_of_maps()
    for number in range(60):
        store.get(number, lambda number=number: jax.jit(lambda x: x * number + 1))(1.0)
    taken = programs.share_of_maps() - start
    monkeypatch.setattr(programs, "_SHORT", 0)
    monkeypatch.setattr(programs, "_GROWTH", 0)
    programs.make_room()
    assert programs.share_of_maps() - start < 0.5 * taken


def test_a_process_without_room_gets_an_error_and_not_a_crash(store, monkeypatch):
    monkeypatch.setattr(programs, "share_of_maps", lambda: 0.99)
    with pytest.raises(RuntimeError, match="max_map_count"):
        store.get("another", object)


def test_a_program_runs_on_the_default_device_even_if_it_was_kept_for_another(tmp_path):
    flags = "--xla_force_host_platform_device_count=2"
    assert finish(start(__file__, XLA_FLAGS=flags, JAX_COMPILATION_CACHE_DIR=tmp_path))[0].split() == ["0", "1", "0"]


if __name__ == "__main__":
    import numpy as np

    for index in (0, 1, 0):
        with jax.default_device(jax.devices()[index]):
            program = compiling.program_of(lambda x: x + 1, (np.float32(1),), [compiling.device()], "adding", {})
            print(program(np.float32(1)).device.id)
