"""HVKG, MOMF and MESMO, against BoTorch and against their definitions, on one posterior."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats

import mfosemo_jax as mf
from mfosemo_jax.acquisition import hvkg, mesmo, momf
from mfosemo_jax.acquisition._functions import _rise_of_the_mean

RNG, COPIES = np.random.default_rng(3), 2048
X, LEVEL, CANDIDATES = RNG.random((9, 2)), np.repeat([0, 1], [6, 3]), RNG.uniform(0.2, 0.8, (4, 2))
Y = -np.stack([((X - 0.25) ** 2).sum(axis=1), ((X - 0.75) ** 2).sum(axis=1)], axis=1) + 0.05 * (1 - LEVEL[:, None])
PROBLEM = mf.Problem(
    mf.Box([0, 0], [1, 1]),
    [mf.Objective(name, [1, 10], maximize=True, noise=0.01) for name in "ab"],
    reference=[-0.6, -0.6],
    coupled=True,
)
# The parameters stay at their modes, and the values are only standardised, so another library can have this posterior.
METHOD = mf.Method(
    model=mf.models.GP(mf.models.Additive(), learning_rate=0.0),
    warp=mf.models.BoxCox(learned=False),
    screen=None,
    policy=(),
)
MEAN, UNIT, LENGTH, ERROR = Y.mean(axis=0), Y.std(axis=0), 0.3 * 2**0.5, 0.3
Z, REFERENCE, NOISE = (Y - MEAN) / UNIT, (-0.6 - MEAN) / UNIT, (0.01 / UNIT) ** 2
POOL = np.linspace([0.2, 0.2], [0.8, 0.8], 18)


@functools.cache
def ours(acquisition, lift=0.0):
    """The gains [copies, candidates, levels] in standardised units. Each copy has its own rays and draws.

    A negative gain counts as none, unless it is given a `lift` on its way through the optimiser.
    """

    def in_units(belief, context):
        return acquisition(belief, context) * jnp.prod(context.fronts.span / UNIT) + lift

    opt = mf.optimizer(PROBLEM, capacity=9, method=dataclasses.replace(METHOD, acquisition=in_units))
    state = opt.observe(opt.init(jax.random.key(0)), X, np.outer(LEVEL, [1, 1]), Y)
    state = state._replace(warm=state.warm._replace(pool=jnp.asarray(POOL)))

    def gains(key):
        return opt.score(state._replace(design=opt.init(key).design), CANDIDATES, key) * np.array([[0.1, 1]]) - lift

    return np.asarray(jax.jit(lambda keys: jax.lax.map(gains, keys))(jax.random.split(jax.random.key(1), COPIES)))


def assert_agrees(copies, expected):
    """Within four standard errors of ours, and 3% of the greatest gain for the other side's draws."""
    error = 4 * copies.std(axis=0) / COPIES**0.5 + 0.03 * expected.max()
    assert expected.max() > 0.005 and error.max() < 0.25 * expected.max()
    np.testing.assert_array_less(np.abs(copies.mean(axis=0) - expected), error)


def joint(points, levels, output):
    """The posterior's mean and covariance, by the textbook."""

    def kernel(a, a_levels, b, b_levels):
        near = np.exp(-0.5 * ((a[:, None] - b[None]) ** 2).sum(axis=2) / LENGTH**2)
        return near * (1 + ERROR**2 * np.minimum.outer(a_levels, b_levels))

    cross = kernel(points, levels, X, LEVEL)
    weights = np.linalg.solve(kernel(X, LEVEL, X, LEVEL) + NOISE[output] * np.eye(len(X)), cross.T).T
    return weights @ Z[:, output], kernel(points, levels, points, levels) - weights @ cross.T


def volume(values, reference=REFERENCE):
    return moocore.hypervolume(values, ref=reference, maximise=True)


NORMAL = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(1024))


def knowledge_gradients(normals):
    expected = np.empty((len(CANDIDATES), 2))
    for at, level in np.ndindex(expected.shape):
        points = np.vstack([POOL, CANDIDATES[[at, at]]])
        means, covariances = zip(*(joint(points, np.append(np.ones(19), level), j) for j in (0, 1)), strict=True)
        slopes = np.transpose([own[-1, :-1] / (own[-1, -1] + NOISE[j]) ** 0.5 for j, own in enumerate(covariances)])
        mean = np.transpose(means)[:-1]
        expected[at, level] = np.mean([volume(mean + slopes * normal) for normal in normals]) - volume(mean)
    return expected


def test_the_knowledge_gradient_is_the_expected_rise_of_the_means_exact_hypervolume():
    estimates = ours(lambda belief, context: _rise_of_the_mean(belief, context)[0], lift=1.0)
    assert_agrees(estimates, knowledge_gradients(np.vstack([NORMAL[:512], -NORMAL[:512]])))
    np.testing.assert_allclose(ours(hvkg), np.maximum(estimates, 0), atol=1e-5)


def test_momf_is_the_expected_rise_of_the_exact_hypervolume_with_the_fidelity_as_an_objective():
    known, expected, corner = np.column_stack([Z, (LEVEL + 1) / 2]), np.empty((len(CANDIDATES), 2)), [*REFERENCE, 0]
    for at, level in np.ndindex(expected.shape):
        mean, variance = np.transpose([[each.item() for each in joint(CANDIDATES[[at]], [level], j)] for j in (0, 1)])
        drawn = [volume([*known, [*(mean + variance**0.5 * normal), (level + 1) / 2]], corner) for normal in NORMAL]
        expected[at, level] = np.mean(drawn) - volume(known, corner)
    assert_agrees(ours(momf), expected)


def test_mesmo_is_the_entropy_that_the_top_loses_when_it_is_cut_off_at_each_maximum():
    class Told:
        objectives, log_feasibility, x = 2, 0.0, None
        posterior = fronts = property(lambda self: self)
        maxima = jnp.array([[1.0, 2.0], [0.5, 3.0]])

        def predict(self, _):
            return jnp.array([[0.0], [0.2]]), jnp.array([[1.0], [0.5]])

    cuts = [1, 2, 0.6, 5.6]
    lost = sum(stats.norm.entropy() - stats.truncnorm(-30, cut).entropy() for cut in cuts) / 2
    assert mesmo(Told(), Told()).item() == pytest.approx(lost, rel=1e-4)


def botorchs_model(torch, more=()):
    """The same posterior, whose last input is the level."""
    from botorch.models import ModelListGP, SingleTaskGP
    from gpytorch import kernels, means

    def one(output):
        shape, levels = kernels.RBFKernel(active_dims=[0, 1]).double(), kernels.LinearKernel(active_dims=[2]).double()
        shape.lengthscale, levels.variance = LENGTH, ERROR**2
        given = (np.column_stack([X, LEVEL]), Z[:, [output]], np.full((len(X), 1), NOISE[output]))
        parts = {"covar_module": shape + shape * levels, "mean_module": means.ZeroMean(), "outcome_transform": None}
        return SingleTaskGP(*map(torch.tensor, given), **parts)

    return ModelListGP(one(0), one(1)).eval()


@pytest.mark.filterwarnings("ignore")
def test_both_agree_with_botorch():
    torch = pytest.importorskip("torch")
    pytest.importorskip("botorch", reason="BoTorch comes with the benchmarks extra")
    from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient, multi_fidelity, objective
    from botorch.sampling import ListSampler, SobolQMCNormalSampler
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

    def sampler(count, seed):
        return SobolQMCNormalSampler(torch.Size([count]), seed=seed)

    model, queries = botorchs_model(torch), torch.tensor([[*x, level] for x in CANDIDATES for level in (0, 1)])
    known, corner = torch.tensor(np.column_stack([Z, (LEVEL + 1) / 2])), torch.tensor([*REFERENCE, 0])
    trusted = objective.GenericMCMultiOutputObjective(
        lambda drawn, X: torch.cat([drawn, ((X[..., 2:] + 1) / 2).expand(*drawn.shape[:-1], 1)], dim=-1)
    )
    partitioning = FastNondominatedPartitioning(corner, known)
    theirs = multi_fidelity.MOMF(
        model, corner, partitioning, sampler(1024, 0), trusted, cost_call=lambda x: x[..., 2:] ** 0
    )
    assert_agrees(ours(momf), theirs(queries[:, None]).detach().numpy().reshape(-1, 2))

    # BoTorch searches for each fantasy's Pareto set. Here all are given ours. It needs gigabytes for enough
    # fantasies, so a few show that it computes what the oracle does.
    samplers, gains = [sampler(8, 0), sampler(8, 1)], []
    for output, own in enumerate(samplers):
        own._construct_base_samples = lambda posterior: None
        own.register_buffer("base_samples", torch.tensor(NORMAL[:8, output]).reshape(8, 1, 1))
    theirs = hypervolume_knowledge_gradient.qHypervolumeKnowledgeGradient(
        model, torch.tensor(REFERENCE), 8, 19, ListSampler(*samplers), use_posterior_mean=True
    )
    for query in queries:
        front = torch.tensor(np.column_stack([np.vstack([POOL, query[:2]]), np.ones(19)]))
        before = volume(model.posterior(front).mean.detach().numpy())
        gains.append(theirs(torch.cat([query[None], front.repeat(8, 1)])[None]).item() - before)
    np.testing.assert_allclose(gains, knowledge_gradients(NORMAL[:8]).ravel(), atol=1e-5)
