"""What is timed. Each case gets a new process, so that its compilation and its peak memory are its own."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from benchmarks import store
from benchmarks.store import Record, Store

COMPARED = ("branin-currin", "dtlz2")
BASELINES = ("hvkg", "momf")
STEPS = {
    f"{problem} at {capacity}": {"problem": problem, "batch": problem == COMPARED[0], "capacity": capacity}
    for problem in COMPARED
    for capacity in (64, 128)
}
# Inputs, objectives and trials.
SIZES = ((2, 2, 200), (20, 6, 200), (2, 2, 2000), (20, 6, 2000))
STUDIES = ((1000, "exact"), (1000, "default"), (4000, "default"))
# Each case is a function of this package, and its arguments.
CASES = {
    "start": ("cases.start", {}),
    **{f"step {name}": ("ours.step", arguments) for name, arguments in STEPS.items()},
    **{
        f"{rival} {name}": (f"rivals.{rival}", {"problem": name})
        for rival in ("qlognehvi", "optuna")
        for name in COMPARED
    },
    **{
        f"baseline {method}": ("ours.step", {"problem": COMPARED[0], "batch": False, "capacity": 64, "method": method})
        for method in BASELINES
    },
    **{f"botorch {name}": ("rivals.with_fidelities", {"problem": COMPARED[0], "method": name}) for name in BASELINES},
    **{"host {} {} {}".format(*size): ("host.interfaces", {"size": size}) for size in SIZES},
    **{f"study {count} {model}": ("ours.study", {"count": count, "model": model}) for count, model in STUDIES},
}
_CHILD = "import json, sys; from benchmarks.speed import {}; print(json.dumps({}(**json.loads(sys.argv[1]))))"
_VOLUME = """
import sys, mfosemo_jax as mf
print(mf.pareto.hypervolume([each.y for each in mf.Study(sys.argv[1]).trials if min(each.fidelity)], (18, 6)))
"""


def _python(*arguments: str, **variables: str) -> tuple[float, str]:
    """Run Python with the default options and threads, and no compilation cache. Returns its seconds and its output."""
    unwanted = ("XLA_FLAGS", "JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "OMP_NUM", "OPENBLAS_NUM")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)} | variables
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=store.ROOT, env=environment, text=True)
    return time.perf_counter() - began, output


def start(turns: int = 5) -> Record:
    """Medians over seeds: the README's first command with an empty cache and a filled one, `ask`, and Optuna's study.

    That goes on until it has the hypervolume that our command measured.
    """
    found = []
    for seed in map(str, range(turns)):
        command = ("-m", "mfosemo_jax", "run", "branin-currin", "--budget", "24", "--seed", seed)
        with tempfile.TemporaryDirectory() as folder:
            ours = [_python(*command, XDG_CACHE_HOME=folder)[0] for _ in ("empty", "filled")]
            _python(*command, "--study", study := f"{folder}/study.db", XDG_CACHE_HOME=folder)
            volume = float(_python("-c", _VOLUME, study)[1])
            asks = [_python("-m", "mfosemo_jax", "ask", study, "--budget", "99", XDG_CACHE_HOME=folder) for _ in "12"]
        seconds, trials = _python("-m", "benchmarks.speed.first_study", seed, str(volume))
        missed = 100 * (1 - volume / store.truths()["branin-currin"]["hypervolume"])
        found.append([*ours, asks[-1][0], seconds, int(trials), missed])
    names = ("empty", "filled", "ask", "optuna", "trials", "missed")
    return dict(zip(names, map(statistics.median, zip(*found, strict=True)), strict=True))


def _machine() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, JAX {metadata.version('jax')}"


def measure(kept: Store, beginnings: Sequence[str], again: bool) -> None:
    """Time and store the cases whose names begin so, or all, unless they are stored for the present search."""
    chosen = [name for name in CASES if name.startswith(tuple(beginnings) or "")]
    if not chosen:
        raise ValueError(f"No case begins so. They are: {'; '.join(CASES)}.")
    for name in chosen:
        if again or name not in kept.timings or store.is_stale(kept.timings[name]):
            function, arguments = CASES[name]
            seconds, output = _python("-c", _CHILD.format(function.split(".")[0], function), json.dumps(arguments))
            found = {key: float(f"{value:.5g}") for key, value in json.loads(output.splitlines()[-1]).items()}
            origin = {"case": name, "commit": store.commit(), "machine": _machine()}
            kept.add_timing(origin | ({} if function.startswith("rivals") else {"search": store.search()}) | found)
            print(f"{name}, in {seconds:.0f} s: {found}", flush=True)
