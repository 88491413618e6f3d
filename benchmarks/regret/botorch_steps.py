"""One step of each BoTorch peer, model fit included, at the settings of BoTorch's own tutorials.

Arrays are NumPy float64, inputs lie in the unit cube, and `y` and `reference` are maximised. The multi-fidelity steps
take the fidelity as the last column of `x`, with 1 as the truth, and choose among the keys of `costs`.
"""

import contextlib
from collections.abc import Callable, Mapping

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    _get_hv_value_function,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.multi_objective.predictive_entropy_search import qMultiObjectivePredictiveEntropySearch
from botorch.acquisition.multi_objective.utils import get_default_partitioning_alpha, sample_optimal_points
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.initializers import gen_batch_initial_conditions, gen_one_shot_hvkg_initial_conditions
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

_SEARCH = {"q": 1, "num_restarts": 10, "raw_samples": 512}
_PARETO_POINTS = 10


def _tensor(values: object) -> torch.Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def _unit_cube(inputs: int) -> torch.Tensor:
    return _tensor([[0] * inputs, [1] * inputs])


def _sampler(samples: int = 128) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([samples]))


def _fit(model: SingleTaskGP) -> SingleTaskGP:
    with contextlib.suppress(ModelFittingError):  # BoTorch has by then retried, and restored the initial values
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def default_model(x: np.ndarray, y: np.ndarray) -> SingleTaskGP:
    """BoTorch's default GP, fitted."""
    return _fit(SingleTaskGP(_tensor(x), _tensor(y)))


def multi_fidelity_model(x: np.ndarray, y: np.ndarray) -> ModelListGP:
    """The GPs of BoTorch's multi-objective, multi-fidelity tutorial, fitted."""
    models = []
    for column in _tensor(y).split(1, dim=1):
        matern = MaternKernel(nu=2.5, ard_num_dims=x.shape[1], lengthscale_prior=GammaPrior(2.0, 2.0))
        kernel = ScaleKernel(matern, outputscale_prior=GammaPrior(2.0, 0.15))
        models.append(_fit(SingleTaskGP(_tensor(x), column, torch.full_like(column, 1e-6), covar_module=kernel)))
    return ModelListGP(*models)


def posterior_mean(model: SingleTaskGP | ModelListGP) -> Callable[[np.ndarray], np.ndarray]:
    """`model.posterior(x).mean`, without the covariance that would take most of the time."""
    if isinstance(model, ModelListGP):
        parts = [posterior_mean(part) for part in model.models]
        return lambda x: np.hstack([part(x) for part in parts])
    seen = model.train_inputs[0]
    probe = torch.rand(4, seen.shape[-1], dtype=torch.float64)
    with torch.no_grad():
        expected = model.posterior(probe).mean.numpy()
    weights = model.prediction_strategy.mean_cache.detach()[..., None]

    @torch.no_grad()
    def mean(x: np.ndarray) -> np.ndarray:
        points = _tensor(x).expand(*seen.shape[:-2], *x.shape)
        standard = model.mean_module(points) + (model.covar_module.forward(points, seen) @ weights)[..., 0]
        return model.outcome_transform.untransform(standard.reshape(-1, len(x)).T)[0].numpy()

    np.testing.assert_allclose(mean(probe.numpy()), expected, rtol=1e-5, atol=1e-5)
    return mean


@torch.no_grad()
def posterior_std(model: SingleTaskGP, x: np.ndarray) -> np.ndarray:
    """The standard deviation `[n, outputs]` of each output."""
    return model.posterior(_tensor(x)[:, None]).variance[:, 0].sqrt().numpy()


def _maximize(acquisition: AcquisitionFunction, inputs: int) -> np.ndarray:
    best, _ = optimize_acqf(acquisition, _unit_cube(inputs), **_SEARCH, options={"maxiter": 200})
    return best[0].detach().numpy()


def _qlognehvi(x: np.ndarray, y: np.ndarray, reference: np.ndarray) -> AcquisitionFunction:
    """It partitions approximately above four objectives, and has a list of GPs under constraints."""
    count = len(reference)
    constraints = [lambda samples, column=column: samples[..., column] for column in range(count, y.shape[1])]
    return qLogNoisyExpectedHypervolumeImprovement(
        ModelListGP(*(default_model(x, column[:, None]) for column in y.T)) if constraints else default_model(x, y),
        _tensor(reference),
        _tensor(x),
        sampler=_sampler(),
        objective=IdentityMCMultiOutputObjective(list(range(count))) if constraints else None,
        constraints=constraints or None,
        prune_baseline=True,
        alpha=get_default_partitioning_alpha(count),
    )


def qlognehvi_step(x: np.ndarray, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The next design by qLogNEHVI. Columns of `y` past the objectives are constraints, met at or below 0."""
    return _maximize(_qlognehvi(x, y, reference), x.shape[1])


def qlognehvi_row(x: np.ndarray, y: np.ndarray, reference: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The best of `rows` by qLogNEHVI."""
    best, _ = optimize_acqf_discrete(_qlognehvi(x, y, reference), q=1, choices=_tensor(rows))
    return best[0].numpy()


def parego_step(x: np.ndarray, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The next design by qLogNParEGO, which draws new weights and needs no reference."""
    return _maximize(qLogNParEGO(default_model(x, y), _tensor(x), sampler=_sampler(), prune_baseline=True), x.shape[1])


def pesmo_step(x: np.ndarray, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The next design by PESMO, from 8 sampled Pareto sets of 8 points, or fewer if a sample has no more."""
    model, cube = default_model(x, y), _unit_cube(x.shape[1])
    for points in (8, 4, 2, 1):
        try:
            sets, _ = sample_optimal_points(model, cube, 8, points, optimizer_kwargs={"pop_size": 500, "max_tries": 10})
            break
        except RuntimeError as error:
            if "optimal points instead of" not in str(error):
                raise
    # Expectation propagation is not differentiable, so the tutorial takes finite differences, from 4 starts.
    acquisition = qMultiObjectivePredictiveEntropySearch(model, sets)
    best, _ = optimize_acqf(acquisition, cube, **_SEARCH | {"num_restarts": 4}, options={"with_grad": False})
    return best[0].detach().numpy()


def _cost_of(costs: Mapping[float, float]) -> Callable[[torch.Tensor], torch.Tensor]:
    levels, prices = _tensor(list(costs)), _tensor(list(costs.values()))
    return lambda x: prices[(x[..., -1:] - levels).abs().argmin(dim=-1, keepdim=True)]


def momf_step(x: np.ndarray, y: np.ndarray, reference: np.ndarray, costs: Mapping[float, float]) -> np.ndarray:
    """The next design and fidelity by MOMF, which adds the fidelity as an objective. Each fidelity is searched."""
    y, reference = np.column_stack([y, x[:, -1]]), _tensor([*reference, 0])
    partitioning = FastNondominatedPartitioning(reference, _tensor(y))
    acquisition = MOMF(multi_fidelity_model(x, y), reference, partitioning, _sampler(), cost_call=_cost_of(costs))
    best, _ = optimize_acqf_mixed(
        acquisition,
        _unit_cube(x.shape[1]),
        **_SEARCH,
        fixed_features_list=[{x.shape[1] - 1: level} for level in sorted(costs)],  # a tie goes to the cheapest
        options={"maxiter": 200, "nonnegative": True},
    )
    return best[0].detach().numpy()


def mf_hvkg_step(x: np.ndarray, y: np.ndarray, reference: np.ndarray, costs: Mapping[float, float]) -> np.ndarray:
    """The next design and fidelity by MF-HVKG. Each fidelity is searched, from one shared set of fantasy designs."""
    model, reference, width = multi_fidelity_model(x, y), _tensor(reference), x.shape[1]
    bounds, top = _unit_cube(width), {width - 1: 1.0}
    value = _get_hv_value_function(model, reference, sampler=_sampler(32), use_posterior_mean=True)
    _, current_value = optimize_acqf(
        FixedFeatureAcquisitionFunction(value, width, [width - 1], [1.0]),
        bounds[:, :-1],
        q=_PARETO_POINTS,
        num_restarts=1,
        raw_samples=1024,
        options={"nonnegative": True, "init_batch_limit": 64},
    )
    acquisition = qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        reference,
        target_fidelities=top,
        num_fantasies=8,
        num_pareto=_PARETO_POINTS,
        current_value=current_value,
        cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(_cost_of(costs))),
        project=lambda points: project_to_target_fidelity(points, target_fidelities=top, d=width),
    )
    search = {"q": 1, "num_restarts": 1, "raw_samples": 512, "options": {"init_batch_limit": 64}}
    # The raw samples of this call only place the candidate, which is placed again below for each fidelity.
    fantasies = gen_one_shot_hvkg_initial_conditions(acquisition, bounds, **search | {"raw_samples": 2})[0, 1:]
    found = []
    for level in sorted(costs):
        fixed = {width - 1: level}
        start = gen_batch_initial_conditions(
            acquisition, bounds, **search, fixed_features=fixed, fixed_X_fantasies=fantasies
        )
        found.append(optimize_acqf(acquisition, bounds, **search, fixed_features=fixed, batch_initial_conditions=start))
    best, _ = max(found, key=lambda pair: float(pair[1]))
    return best[0].detach().numpy()
