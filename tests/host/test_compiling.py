"""How the host compiles."""

import os
from pathlib import Path

import pytest
from campaign_problems import finish, start

from mfosemo_jax._host import compiling


def test_the_users_own_flags_prevail(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert [compiling.options(small=small)["xla_backend_optimization_level"] for small in (True, False)] == [0, 1]
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compiling.options(small=True)


def maps():
    return Path("/proc/self/maps").read_bytes().count(b"\n")


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="only Linux limits memory maps")
def test_programs_are_freed_only_when_room_is_short():
    before, held, kept, freed = map(int, finish(start(__file__))[0].split())
    assert kept >= held - 10 and held - before > 2 * (freed - before)


if __name__ == "__main__":
    import jax

    def program(x):
        for step in range(40):
            x = jax.numpy.cumsum(jax.numpy.sin(x[: 50 - step]))
        return x

    jax.jit(abs)(1.0)
    jitted, counts = jax.jit(program), [maps()]
    for size in range(50, 53):
        jitted(jax.numpy.ones(size))
    counts.append(maps())
    for share in (1, 0):
        compiling.make_room(share)
        counts.append(maps())
    print(*counts)
