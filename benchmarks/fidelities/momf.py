"""MOMF on BoTorch's own continuous-fidelity Branin-Currin, at the settings of BoTorch's tutorial.

A run is a table with a row per evaluation: the two inputs, then the fidelity.
"""

import numpy as np
import torch
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from benchmarks.regret import botorch_steps
from benchmarks.regret.trajectory import Mean

_RATE = 4.8  # an evaluation at fidelity s costs exp(4.8 s)
_START = 2  # the cost of the first design, in full evaluations


def costs(run: np.ndarray) -> np.ndarray:
    """Each evaluation's cost, in full evaluations."""
    return np.exp(_RATE * (run[:, -1] - 1))


def values(run: np.ndarray) -> np.ndarray:
    """The two objectives, which are maximised."""
    return MOMFBraninCurrin(negate=True)(torch.tensor(run)).numpy()


def _start(seed: int) -> np.ndarray:
    """Random designs, with fidelities drawn in proportion to 1 / cost."""
    run = np.random.default_rng(seed).random((int(_START * np.exp(_RATE)), 3))
    run[:, -1] = -np.log1p(run[:, -1] * np.expm1(-_RATE)) / _RATE
    return run[np.cumsum(costs(run)) <= _START]


def _step(run: np.ndarray) -> np.ndarray:
    y, reference = np.column_stack([values(run), run[:, -1]]), torch.zeros(3, dtype=torch.float64)
    acquisition = MOMF(
        botorch_steps.multi_fidelity_model(run, y),
        reference,
        FastNondominatedPartitioning(reference, torch.tensor(y)),
        SobolQMCNormalSampler(torch.Size([128])),
        cost_call=lambda x: torch.exp(_RATE * x[..., -1:]),
    )
    cube, options = torch.stack([reference, reference + 1]), {"maxiter": 200, "nonnegative": True}
    best, value = optimize_acqf(acquisition, cube, q=1, num_restarts=10, raw_samples=512, options=options)
    return best.detach().numpy() * [1, 1, float(value) > 0]  # with nothing to gain, it buys the cheapest


def search(seed: int, budget: float) -> np.ndarray:
    """The evaluations that a budget pays for."""
    torch.manual_seed(seed)
    run = _start(seed)
    while costs(run).sum() <= budget:
        run = np.vstack([run, _step(run)])
    return run[:-1]


def top_mean(run: np.ndarray) -> Mean:
    """The mean of MOMF's model at the top fidelity."""
    torch.manual_seed(0)
    mean = botorch_steps.posterior_mean(botorch_steps.multi_fidelity_model(run, values(run)))
    return lambda x: mean(np.column_stack([x, np.ones(len(x))]))
