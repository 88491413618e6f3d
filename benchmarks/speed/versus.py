"""What `jit(step)` costs in this checkout and in another, measured in turns: `python -m benchmarks.speed.versus OTHER`.

Each turn is a new process with XLA's default options and no compilation cache.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_STEPS, _SEEDS = 60, 16


def _per_step(step: Any, state: Any, keys: Any) -> float:
    """Milliseconds, over a whole run with its refits."""
    import jax

    keys, start = list(keys), time.perf_counter()
    for key in keys:
        state, _ = jax.block_until_ready(step(state, key))
    return 1e3 * (time.perf_counter() - start) / len(keys)


def measure(batch: bool) -> dict[str, float]:
    """The step on Branin-Currin at capacity 64, and with `batch` that of several seeds too."""
    import jax

    import mfosemo_jax as mf

    opt = mf.optimizer(mf.problems.branin_currin(), capacity=64)
    keys = jax.random.split(jax.random.key(0), (_SEEDS, 1 + _STEPS))
    state, start = opt.init(keys[0, 0]), time.perf_counter()
    lowered = jax.jit(opt.step).lower(state, keys[0, 0])
    step = lowered.compile()
    found = {
        "Trace and compile (s)": time.perf_counter() - start,
        "Peak memory (MB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "Lowered lines": lowered.as_text().count("\n"),
    }

    def single(seeds: Any) -> float:
        return statistics.mean(_per_step(step, opt.init(own[0]), own[1:]) for own in seeds)

    found["Warm step (ms)"] = single(keys[:3])
    if batch:
        states = jax.vmap(opt.init)(keys[:, 0])
        together = jax.jit(jax.vmap(opt.step)).lower(states, keys[:, 0]).compile()
        before, each, after = single(keys[:4]), _per_step(together, states, keys.T[1:]) / _SEEDS, single(keys[4:8])
        found[f"A seed in a vmap of {_SEEDS}, over a single run"] = 2 * each / (before + after)
    return found


def _turn(checkout: Path, batch: bool) -> dict[str, float]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment |= {"PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1"}
    script = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})['measure']({batch})))"
    return dict(json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=checkout, env=environment)))


def main() -> None:
    """Print a Markdown table of medians."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.versus", description=__doc__)
    parser.add_argument("other", type=Path, help="another checkout of the library")
    parser.add_argument("--turns", type=int, default=3, help="of each checkout (default: %(default)s)")
    options = parser.parse_args()
    if not (options.other / "mfosemo_jax").is_dir() or options.turns < 1:
        parser.error("give a folder that holds mfosemo_jax/, and at least one turn")
    here = Path(__file__).parents[2]
    turns = [(_turn(here, turn == 0), _turn(options.other, False)) for turn in range(options.turns)]
    print("| | This checkout | The other | Ratio |\n| --- | --- | --- | --- |")
    for name, first in turns[0][0].items():
        if name in turns[0][1]:
            ours, theirs = (statistics.median(turn[side][name] for turn in turns) for side in (0, 1))
            print(f"| {name} | {ours:,.1f} | {theirs:,.1f} | {ours / theirs:.2f} |")
        else:
            print(f"| {name} | {first:.2f} | | |")


if __name__ == "__main__":
    main()
