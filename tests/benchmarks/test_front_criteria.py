"""The paper's baselines against exact hypervolumes and simulation."""

import moocore
import numpy as np
import pytest
from scipy import stats

from benchmarks.methods import front_criteria
from benchmarks.methods.kriging import Kriging


def losses_of(x, objectives):
    centres = np.random.default_rng(0).random((objectives, x.shape[1]))
    return np.sum((x[:, None] - centres[None]) ** 2, axis=2) + 0.2 * np.sin(7 * x[:, :1] + np.arange(objectives))


def scene(objectives, count=8):
    rng = np.random.default_rng(objectives)
    x = rng.random((count, 2))
    return Kriging(x, losses_of(x, objectives)), x, losses_of(x, objectives), rng


def dominated(values, by):
    return np.all(by <= values[..., None, :], axis=-1).any(axis=-1)


@pytest.mark.parametrize("objectives", [2, 3, 6])
def test_an_undominated_point_lies_in_one_box_and_a_dominated_one_in_none(objectives):
    rng = np.random.default_rng(0)
    front, probes = rng.integers(6, size=(12, objectives)).astype(float), rng.uniform(-1, 7, (500, objectives))
    lower, upper = front_criteria.undominated_boxes(front)
    inside = np.all((lower < probes[:, None]) & (probes[:, None] < upper), axis=2)
    np.testing.assert_array_equal(inside.sum(axis=1), ~dominated(probes, front))


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_sms_ego_is_the_hypervolume_that_the_lower_bound_adds_unless_it_is_nearly_dominated(objectives):
    model, _, losses, rng = scene(objectives)
    front, probes = moocore.filter_dominated(losses), rng.random((200, 2))
    (mean, std), reference = model.moments(probes), front.max(axis=0) + 1
    hoped = mean - {2: 0.3757, 3: 0.2615, 5: 0.1630}[objectives] * std
    added = np.array([moocore.hypervolume([*front, y], ref=reference) for y in hoped])
    added -= moocore.hypervolume(front, ref=reference)
    last, early = (front_criteria.sms_ego(model, losses, remaining)(probes) for remaining in (0, 10**9))
    np.testing.assert_array_equal(early < 0, dominated(hoped, front))
    np.testing.assert_allclose(early[early >= 0], added[early >= 0], rtol=0.02, atol=1e-4)
    near = dominated(hoped + np.ptp(front, axis=0) / len(front), front)
    assert np.all(near[last < 0]) and np.all(last[~near] == early[~near])


@pytest.mark.parametrize("objectives", [2, 3])
def test_ehi_is_the_mean_of_the_exact_hypervolume_that_drawn_values_add(objectives):
    model, _, losses, rng = scene(objectives, count=5)
    probes, reference = rng.random((4, 2)), losses.max(axis=0) + 0.5
    mean, std = model.moments(probes)
    normal = stats.norm.ppf(stats.qmc.Sobol(objectives, rng=0).random(1024))
    drawn = [
        [moocore.hypervolume([*losses, y], ref=reference) for y in m + s * normal]
        for m, s in zip(mean, std, strict=True)
    ]
    expected = np.mean(drawn, axis=1) - moocore.hypervolume(losses, ref=reference)
    assert expected.max() > 0.01
    np.testing.assert_allclose(front_criteria.ehi(model, losses, reference)(probes), expected, rtol=0.03, atol=3e-4)


def test_parego_is_the_expected_improvement_of_the_weighted_objective():
    _, x, losses, rng = scene(2)
    merit, probes = 1.05 * (losses[:, 0] - losses[:, 0].min()) / np.ptp(losses[:, 0]), rng.random((4, 2))
    each = np.hstack(Kriging(x, merit[:, None]).moments(probes))
    expected = [stats.norm(mean, std).expect(lambda y: -y, ub=0) for mean, std in each]
    np.testing.assert_allclose(front_criteria.parego(x, losses, np.array([1, 0]))(probes), expected, atol=1e-5)


def test_the_penalty_of_sms_ego_grows_with_the_distance_behind_the_front():
    class Sure:
        def moments(self, x):
            return x, 0 * x

    criterion = front_criteria.sms_ego(Sure(), np.array([[0.0, 4.0], [4.0, 0.0]]), remaining=8)  # so ε is 0.5
    found = criterion(np.array([[1, 6], [5, 0.5], [3.6, 1], [3.4, 1], [2, 2]]))
    np.testing.assert_allclose(found, [-5, -2, -1, 1.8, 4])


@pytest.mark.parametrize("objectives", [2, 3])
def test_sur_is_the_fall_in_the_undominated_share_when_the_evaluation_is_simulated(objectives):
    model, _, losses, rng = scene(objectives, count=6)
    points, candidates = rng.random((16, 2)), rng.random((6, 2))
    both = np.vstack([points, candidates])
    mean, covariance = model.mean(both), model.covariance(both, both)
    paths = np.stack([rng.multivariate_normal(mean[:, j], covariance[:, :, j], 8000) for j in range(objectives)], 2)
    at_points, undominated = paths[:, :16], ~dominated(paths[:, :16], losses)
    expected = [np.mean(undominated & np.all(paths[:, [16 + index]] <= at_points, axis=2)) for index in range(6)]
    assert max(expected) > 0.01
    found = front_criteria.sur(model, losses, points, rng, draws=20_000)(candidates)
    np.testing.assert_allclose(found, expected, rtol=0.05, atol=4e-4)


def test_the_search_reaches_a_peak_on_a_face_but_repeats_no_design():
    def criterion(x):
        return -np.sum((x - [0, 0.3, 1, 0.7]) ** 2, axis=1)

    rng = np.random.default_rng(0)
    np.testing.assert_allclose(front_criteria.maximize(criterion, rng.random((5, 4)), rng), [0, 0.3, 1, 0.7], atol=0.02)
    assert 0.9 < front_criteria.maximize(lambda x: x[:, 0], np.ones((1, 1)), rng)[0] < 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_kriging_is_botorchs_default_model():
    torch = pytest.importorskip("torch")
    pytest.importorskip("botorch")
    from benchmarks.methods import with_botorch

    model, x, losses, rng = scene(2, count=12)
    probes = rng.random((5, 2))
    for j in range(2):
        theirs = with_botorch.fitted(x, losses[:, [j]], exact=False).posterior(torch.tensor(probes)).distribution
        np.testing.assert_allclose(model.mean(probes)[:, j], theirs.mean.detach(), atol=1e-3)
        np.testing.assert_allclose(
            model.covariance(probes, probes)[..., j], theirs.covariance_matrix.detach(), atol=1e-4
        )
        np.testing.assert_allclose(model.moments(probes)[1][:, j], theirs.stddev.detach(), rtol=0.02)
