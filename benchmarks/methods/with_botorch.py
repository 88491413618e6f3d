"""BoTorch's rivals, at the settings of its tutorials, in float64. BoTorch maximises, in the unit cube."""

import contextlib
import functools
from collections.abc import Callable

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction, InverseCostWeightedUtility
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient as knowledge
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.predictive_entropy_search import qMultiObjectivePredictiveEntropySearch
from botorch.acquisition.multi_objective.utils import get_default_partitioning_alpha
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed, optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

import mfosemo_jax as mf
from benchmarks.ledger import Ledger
from benchmarks.methods import plain
from benchmarks.paper.protocol import MOST_OF_PESMO
from benchmarks.problems.case import Case

_SEARCH = {"q": 1, "num_restarts": 10, "raw_samples": 512}
_GRID, _PARETO_POINTS = 1024, 8  # that a sampled set is taken from, and that it has, as in BoTorch's tutorial
_ATTEMPTS = 10
_EXACT = 1e-6  # the noise of an exact function, as a share of its variance: the least that GPyTorch accepts


def _tensor(values: object) -> torch.Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def _cube(inputs: int) -> torch.Tensor:
    return _tensor([[0] * inputs, [1] * inputs])


def _sampler() -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([128]))


def fitted(x: np.ndarray, y: np.ndarray, exact: bool, kernel: Kernel | None = None) -> SingleTaskGP:
    """BoTorch's default GP, which is told that the values are exact or else infers their noise."""
    noise = _tensor(np.broadcast_to(_EXACT * np.maximum(y.var(axis=0), 1e-12), y.shape)) if exact else None
    model = SingleTaskGP(_tensor(x), _tensor(y), noise, covar_module=kernel)
    with contextlib.suppress(ModelFittingError):  # BoTorch has by then retried, and restored the initial values
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def _observed(ledger: Ledger) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    """The designs that gave values, their objectives and then their violations, and the reference.

    Violations count in their own standard deviations, since BoTorch softens a bound by a fixed width.
    """
    case, sound = ledger.case, np.isfinite(ledger.y).all(axis=1)
    violations = [column / (column.std() or 1) for column in case.violations(ledger.y[sound]).T]
    y = np.column_stack([-case.signs * ledger.y[sound, : len(case.signs)], *violations])
    return case.to_unit(ledger.x[sound]), y, _tensor(-case.signs * case.problem.reference)


def _whole_numbers(case: Case) -> dict[int, list[float]]:
    """For each integer input, its values in the unit cube."""
    counts = {at: axis.upper - axis.lower + 1 for at, axis in enumerate(case.axes) if isinstance(axis, mf.Integer)}
    return {at: ((np.arange(count) + 0.5) / count).tolist() for at, count in counts.items()}


def _maximize(acquisition: AcquisitionFunction, ledger: Ledger) -> np.ndarray:
    """By BoTorch's search for the kind of space: every unused row, integers and reals in turn, or reals alone."""
    case, bounds = ledger.case, _cube(ledger.case.inputs)
    if case.rows is not None:
        best, _ = optimize_acqf_discrete(acquisition, 1, _tensor(case.to_unit(ledger.unused(case.ladder[-1]))))
    elif integers := _whole_numbers(case):
        bounds[:, list(integers)] = _tensor([[values[0], values[-1]] for values in integers.values()]).T
        best, _ = optimize_acqf_mixed_alternating(acquisition, bounds, integers, **_SEARCH)
    else:
        best, _ = optimize_acqf(acquisition, bounds, **_SEARCH, options={"maxiter": 200})
    return best[0].detach().cpu().numpy()


def qlognehvi_step(ledger: Ledger) -> np.ndarray:
    """The next point by qLogNEHVI, model fit included."""
    case, (x, y, reference) = ledger.case, _observed(ledger)
    count, fit = len(reference), functools.partial(fitted, x, exact=case.exact)
    constraints = [lambda samples, column=column: samples[..., column] for column in range(count, y.shape[1])]
    acquisition = qLogNoisyExpectedHypervolumeImprovement(
        ModelListGP(*(fit(column[:, None]) for column in y.T)) if constraints else fit(y),
        reference,
        _tensor(x),
        sampler=_sampler(),
        objective=IdentityMCMultiOutputObjective(list(range(count))) if constraints else None,
        constraints=constraints or None,
        prune_baseline=True,
        alpha=get_default_partitioning_alpha(count),
    )
    return _maximize(acquisition, ledger)


def qlognehvi(case: Case, seed: int, budget: float) -> Ledger:
    """qLogNEHVI from its usual start."""
    torch.manual_seed(seed)
    return plain.at_top(qlognehvi_step, case, seed, budget)


def _pareto_sets(scene: plain.Scene, samples: int) -> torch.Tensor:
    """`[samples, points, inputs]`, from functions that are drawn on a grid, as Spearmint's are.

    BoTorch wants sets of one size, so each is cut down to that of the smallest. To keep those from being tiny, the
    larger half of twice as many are taken.
    """
    points = scene.points()[:_GRID]
    mean, covariance = (own := scene.model()).mean(points), own.covariance(points, points).T
    factor = np.linalg.cholesky(covariance + 1e-6 * covariance.max(axis=(1, 2), keepdims=True) * np.eye(len(points)))
    drawn = mean + (factor @ scene.rng.standard_normal((*mean.T.shape, 2 * samples))).T
    sets = sorted((points[moocore.is_nondominated(each)] for each in drawn), key=len)[samples:]
    return _tensor([scene.rng.permutation(each)[: min(len(sets[0]), _PARETO_POINTS)] for each in sets])


def _entropy_search(samples: int, scene: plain.Scene) -> Callable[[np.ndarray], np.ndarray]:
    model = fitted(scene.x, -scene.losses, exact=False)
    for _ in range(_ATTEMPTS):  # BoTorch refuses some sampled sets as ill-conditioned, so others are drawn
        with torch.no_grad(), contextlib.suppress(ValueError):
            acquisition = qMultiObjectivePredictiveEntropySearch(model, _pareto_sets(scene, samples))
            break
    else:
        raise ValueError(f"PESMO's expectation propagation failed on {_ATTEMPTS} sampled sets in a row.")
    return torch.no_grad()(lambda x: np.nan_to_num(acquisition(_tensor(x)[:, None]).numpy(), nan=-np.inf))


def pesmo(case: Case, seed: int, budget: float, samples: int = 10) -> Ledger:
    """BoTorch's PESMO. Expectation propagation has no gradient, so it has the search of the paper's other baselines."""
    torch.manual_seed(seed)
    budget = min(budget, MOST_OF_PESMO[samples])
    return plain.by_criterion(functools.partial(_entropy_search, samples), case, seed, budget)


pesmo_1, pesmo_100 = (functools.partial(pesmo, samples=samples) for samples in (1, 100))


def _with_fidelity(ledger: Ledger) -> tuple[np.ndarray, np.ndarray, torch.Tensor, np.ndarray]:
    """As `_observed`, with the fidelity as one more input, and the values that it takes: (rung + 1) / rungs.

    For costs of 1 : 10 that is near where the tutorial's cost curve has this ratio. At 0 it would never be bought.
    """
    (x, y, reference), ladder = _observed(ledger), ledger.case.ladder
    levels = np.arange(1, 1 + len(ladder)) / len(ladder)
    return np.column_stack([x, levels[np.searchsorted(ladder[:, 0], ledger.fidelity[:, 0])]]), y, reference, levels


def _tutorials_model(x: np.ndarray, column: np.ndarray, exact: bool) -> SingleTaskGP:
    matern = MaternKernel(nu=2.5, ard_num_dims=x.shape[1], lengthscale_prior=GammaPrior(2.0, 2.0))
    return fitted(x, column[:, None], exact, ScaleKernel(matern, outputscale_prior=GammaPrior(2.0, 0.15)))


def hvkg_step(ledger: Ledger) -> np.ndarray:
    """The next point and fidelity by MF-HVKG, with 8 fantasies, Pareto sets of 10, and one restart."""
    case, (x, y, reference, _) = ledger.case, _with_fidelity(ledger)
    model, top = ModelListGP(*(_tutorials_model(x, column, case.exact) for column in y.T)), {case.inputs: 1.0}
    value = FixedFeatureAcquisitionFunction(
        knowledge._get_hv_value_function(model, reference, use_posterior_mean=True), x.shape[1], [case.inputs], [1.0]
    )
    _, present = optimize_acqf(value, _cube(case.inputs), 10, 1, 1024, options={"nonnegative": True, "batch_limit": 5})
    acquisition = knowledge.qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        reference,
        top,
        current_value=present,
        cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(lambda at: 100 ** (at[..., -1:] - 1))),
        project=functools.partial(project_to_target_fidelity, target_fidelities=top, d=x.shape[1]),
    )
    return optimize_acqf(acquisition, _cube(x.shape[1]), 1, 1, 512, options={"batch_limit": 5})[0][0].detach().numpy()


def momf_step(ledger: Ledger) -> tuple[np.ndarray, int]:
    """The next point and rung by MOMF, for which the fidelity is one more objective too."""
    case, (x, y, reference, levels) = ledger.case, _with_fidelity(ledger)
    y, reference, prices = np.column_stack([y, x[:, -1]]), _tensor([*reference, 0]), [*map(case.price, case.ladder)]
    models = [_tutorials_model(x, column, case.exact or at == len(case.signs)) for at, column in enumerate(y.T)]

    def cost(points: torch.Tensor) -> torch.Tensor:
        return _tensor(prices)[(points[..., -1:] - _tensor(levels)).abs().argmin(dim=-1, keepdim=True)]

    partitioning = FastNondominatedPartitioning(reference, _tensor(y))
    best, _ = optimize_acqf_mixed(
        MOMF(ModelListGP(*models), reference, partitioning, _sampler(), cost_call=cost),
        _cube(x.shape[1]),
        **_SEARCH,
        fixed_features_list=[{case.inputs: level} for level in levels],  # a tie goes to the cheapest
        options={"maxiter": 200, "nonnegative": True},
    )
    return best[0, :-1].detach().numpy(), int(np.abs(levels - float(best[0, -1])).argmin())


def momf(case: Case, seed: int, budget: float) -> Ledger:
    """The tutorial's start, which costs 2 and has fidelities drawn in proportion to 1 / cost, and then steps."""
    if case.problem.constraints or case.rows is not None or len(set(case.problem.top_fidelity)) > 1:
        raise ValueError("MOMF needs a box without constraints, and the same fidelities for all objectives.")
    torch.manual_seed(seed)
    ledger, rng, prices = Ledger(case, seed), np.random.default_rng(seed), np.array([*map(case.price, case.ladder)])
    while ledger.affords(fidelity := rng.choice(case.ladder, p=1 / prices / np.sum(1 / prices)), 2):
        ledger.buy(ledger.design_at(rng.random(case.inputs), fidelity), fidelity)
    while ledger.affords(case.ladder[0], budget):
        unit, rung = momf_step(ledger)
        if not ledger.affords(case.ladder[rung], budget):
            break
        ledger.buy(ledger.design_at(unit, case.ladder[rung]), case.ladder[rung])
    return ledger
