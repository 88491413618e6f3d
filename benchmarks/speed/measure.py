"""One function for each kind of case. Each starts the processes that it needs."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.speed.processes import call, python

_FIRST_QUERY = """
import jax, mfosemo_jax as mf
optimizer = mf.optimizer(mf.problems.branin_currin())
step, state, spent, number = jax.jit(optimizer.step), optimizer.init(jax.random.key(0)), 0.0, 0
while spent < optimizer.initial_cost + 1e-3:
    number += 1
    state, info = step(state, jax.random.key(number))
    spent += float(info.cost)
assert int(info.status) == mf.Status.OK
"""


def step(**arguments: Any) -> dict[str, Any]:
    """Our step."""
    return call("ours.step", arguments)


def peer(problem: str, method: str, limit: float) -> dict[str, Any]:
    """A peer's step. Its data come from another process, so that JAX does not count towards its memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "observations.npz")
        call("data.save", {"name": problem, "path": path})
        return call("peers.step", {"method": method, "path": path, "limit": limit})


def start(route: str) -> dict[str, Any]:
    """The whole life of a process that makes one model-based query: with nothing cached, then with a filled cache."""
    with tempfile.TemporaryDirectory() as folder:
        study, copy = str(Path(folder) / "study.db"), str(Path(folder) / "copy.db")
        cache = {"JAX_COMPILATION_CACHE_DIR": str(Path(folder) / "cache")}
        if route == "ask":
            call("data.start_study", {"path": study})
            shutil.copy(study, copy)
            commands = [("-m", "mfosemo_jax", "ask", path) for path in (study, copy)]
        else:
            cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # as the command line sets it
            commands = [("-c", _FIRST_QUERY)] * 2
        cold, cached = (python(*command, **cache)[0] for command in commands)
    return {"cold_seconds": cold, "cached_seconds": cached} | (_help() if route == "ask" else {})


def _help() -> dict[str, Any]:
    code = "import sys; from mfosemo_jax.cli import main; main(['--help']); print('jax' in sys.modules)"
    seconds, output = python("-c", code)
    imports = {"help_imports_jax": output.split()[-1] == "True", "import_seconds": python("-c", "import jax")[0]}
    return {"help_seconds": seconds, **imports}


def sweep(**arguments: Any) -> dict[str, Any]:
    """A sweep against single runs."""
    return call("ours.sweep", arguments)


def large_sweep(**arguments: Any) -> dict[str, Any]:
    """A sweep's time from a cold start, and its memory."""
    return call("ours.large_sweep", arguments)
