"""One process makes, steps and drops many optimisers that share no program: `python -m benchmarks.speed.optimizers`."""

import argparse
import resource
from pathlib import Path

import jax

import mfosemo_jax as mf


def main() -> None:
    """Print, after each optimiser, the memory maps and the memory of the process, on Linux."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.optimizers", description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many (default: %(default)s)")
    key = jax.random.key(0)
    for number in range(parser.parse_args().count):
        opt = mf.optimizer(mf.problems.branin_currin(), capacity=16 + number)
        jax.block_until_ready(opt.step(opt.init(key), key))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        maps = Path("/proc/self/maps").read_text().count("\n")
        print(f"{number + 1}: {maps} memory maps, {megabytes} MB at the peak", flush=True)


if __name__ == "__main__":
    main()
