"""Pass your own acquisition rule: a function from a `Belief` to a gain per output, fidelity and design.

    python examples/custom_acquisition.py --budget 16

The optimiser adds the gains over the outputs, divides by the cost, and maximises over designs and fidelities.
"""

import argparse

import jax
import jax.numpy as jnp

import mfosemo_jax as mf


def optimistic_variance(belief):
    """The variance that an observation removes at its own design, where that design may well be on the front."""
    count, fronts = belief.objectives, belief.fronts
    hope = belief.top_mean[:count] + 2 * belief.top_std[:count]  # [objectives, designs]; larger is better
    lead = (hope[:, None] - fronts.values[:, :, None]) / fronts.extent[:, None, None]
    # A design is dominated if it trails one point of the sampled fronts in every objective.
    promise = jax.nn.sigmoid(20 * lead.max(axis=0).min(axis=0))
    removed = (belief.correlation * belief.top_std[:, None]) ** 2  # [outputs, fidelities, designs]
    return jnp.log1p(removed / 0.01) * promise[None, None]


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--budget", type=float, default=16, help="a full evaluation of both objectives costs 2")
budget = parser.parse_args().budget

problem = mf.problems.branin_currin()
for seed, result in enumerate(mf.sweep(problem, budget, 3, acquisition=optimistic_variance)):
    truth = jax.vmap(problem.evaluate, (0, None))(result.front.x, jnp.array(problem.top_fidelity))
    volume = mf.pareto.hypervolume(truth, problem.reference)
    print(f"Seed {seed}: the predicted front has a true hypervolume of {volume:.2f}, of 59.4, at cost {result.cost:g}")
