"""Optimise Branin-Currin, print what was found, and draw the front.

python examples/quick_start.py --budget 24 --plot front.png
"""

import argparse

import mfosemo_jax as mf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--budget", type=float, default=24, help="a full evaluation of both objectives costs 2")
parser.add_argument("--plot", metavar="FILE", help="write a picture of the front")
arguments = parser.parse_args()

problem = mf.problems.branin_currin()
print(problem)

result = mf.run(problem, arguments.budget, seed=0)
print(result.summary())

if arguments.plot:
    ax = mf.plotting.front(result)
    ax.set_title(f"Branin-Currin for the cost of {result.cost / problem.full_cost:.3g} full evaluations")
    ax.figure.savefig(arguments.plot, dpi=110)
