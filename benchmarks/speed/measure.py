"""One function for each kind of case. Each starts the processes that it needs."""

import shutil
import statistics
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
        if method == "optuna":
            return call("optuna_peer.step", {"path": path})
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


def first_command(trials: int, repeats: int = 3) -> dict[str, Any]:
    """The README's first command with an empty cache and a filled one, and Optuna's study, in turn. Medians."""
    command, rounds = ("-m", "mfosemo_jax", "run", "branin-currin", "--budget", "24"), []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            ours = [python(*command, XDG_CACHE_HOME=folder)[0] for _ in ("empty", "filled")]
        study = f"from benchmarks.speed import optuna_peer; optuna_peer.first_study({trials})"
        rounds.append([*ours, python("-c", study)[0]])
    medians = map(statistics.median, zip(*rounds, strict=True))
    return dict(zip(("cold_seconds", "cached_seconds", "optuna_seconds"), medians, strict=True))


def _help() -> dict[str, Any]:
    code = "import sys; from mfosemo_jax.cli import main; main(['--help']); print('jax' in sys.modules)"
    seconds, output = python("-c", code)
    imports = {"help_imports_jax": output.split()[-1] == "True", "import_seconds": python("-c", "import jax")[0]}
    return {"help_seconds": seconds, **imports}


def large_sweep(**arguments: Any) -> dict[str, Any]:
    """A sweep's time from a cold start, and its memory."""
    return call("ours.large_sweep", arguments)
