"""One process makes, steps and drops many optimisers that share no program: `python -m benchmarks.speed.optimizers`."""

import argparse
import resource

import jax

import mfosemo_jax as mf
from mfosemo_jax._optimizer import programs


def main() -> None:
    """Print, after each optimiser, how much of its memory maps and of memory the process has used."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.optimizers", description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many (default: %(default)s)")
    key = jax.random.key(0)
    for number in range(parser.parse_args().count):
        opt = mf.optimizer(mf.problems.branin_currin(), capacity=16 + number)
        jax.block_until_ready(jax.jit(opt.step)(opt.init(key), key))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        print(f"{number + 1}: {programs.share_of_maps():.0%} of the maps, {megabytes} MB at the peak", flush=True)


if __name__ == "__main__":
    main()
