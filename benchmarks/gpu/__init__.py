"""`python -m benchmarks gpu`: check the library on JAX's default device against the CPU, and then time it there."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import store

_CHILD = "import json, sys; from benchmarks.gpu import {0}; {0}.{1}(**json.loads(sys.argv[1]))"
_AGREEMENTS = [(name, x64) for name in ("default", "paper") for x64 in (False, True)]
PARTS = ("checks", "timings", "rival", "profile")


def _part(folder: Path, function: str, **arguments: object) -> bool:
    """Run a function of this package in its own process. Store each record that it prints, and say if all are sound."""
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}  # several processes share the card
    command, sound = [sys.executable, "-c", _CHILD.format(*function.split(".")), json.dumps(arguments)], True
    with subprocess.Popen(command, cwd=store.ROOT, env=environment, stdout=subprocess.PIPE, text=True) as child:
        for line in child.stdout or ():
            print(line, end="", flush=True)
            if line.startswith("{"):
                store.append(folder / "gpu.jsonl", record := json.loads(line) | {"search": store.search()})
                sound &= record.get("passed", True)
    return sound and child.returncode == 0


def run(folder: Path, parts: Sequence[str], quick: bool) -> None:
    """The checks run side by side, and nothing is timed unless they pass. `quick` makes everything tiny."""
    if "checks" in parts:
        agreements = _AGREEMENTS[:1] if quick else _AGREEMENTS
        calls = [("checks.agreement", {"name": name, "x64": x64}) for name, x64 in agreements]
        calls += [("checks.interfaces", {})]
        with ThreadPoolExecutor(1 if quick else len(calls)) as pool:
            if not all(list(pool.map(lambda call: _part(folder, call[0], quick=quick, **call[1]), calls))):
                raise ValueError("A check failed, so nothing was timed.")
    later = {"timings": "timings.steps", "rival": "timings.rival", "profile": "timings.profile"}
    if failed := [name for name in later if name in parts and not _part(folder, later[name], quick=quick)]:
        raise ValueError(f"These parts failed: {', '.join(failed)}.")
