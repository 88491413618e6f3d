"""Criteria that judge a design by the front of the observed losses: ParEGO, EHI, SMS-EGO and SUR.

Losses are minimised, and arrays have the objectives last.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import moocore
import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from benchmarks.methods.kriging import Kriging

Criterion = Callable[[np.ndarray], np.ndarray]

_DRAWS = 512
_AUGMENTATION = 0.05  # Knowles's ρ
_CANDIDATES, _ROUNDS, _PARENTS, _OFFSPRING = 512, 8, 8, 64


class Posterior(Protocol):
    """Independent Gaussian processes of the losses over the unit cube."""

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, each [n, objectives]."""

    def covariance(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Between two sets of designs: [n, others, objectives]."""


class Boxes(NamedTuple):
    """Disjoint boxes, by their corners [boxes, objectives]."""

    lower: np.ndarray
    upper: np.ndarray


def undominated_boxes(front: np.ndarray) -> Boxes:
    """The losses that no point of `front` dominates. Each point in turn cuts the boxes that it reaches into."""
    count = front.shape[1]
    lower, upper = np.full((1, count), -np.inf), np.full((1, count), np.inf)
    for point in front[np.argsort(front[:, 0])]:
        cut = np.all(point < upper, axis=1)
        lowers, uppers = [lower[~cut]], [upper[~cut]]
        for j in range(count):  # the part that first beats the point in objective j
            lowers.append(np.where(np.arange(count) < j, np.maximum(lower[cut], point), lower[cut]))
            uppers.append(np.where(np.arange(count) == j, point, upper[cut]))
        lower, upper = np.concatenate(lowers), np.concatenate(uppers)
        solid = np.all(lower < upper, axis=1)
        lower, upper = lower[solid], upper[solid]
    return Boxes(lower, upper)


def _shortfall(bound: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """E[max(bound − y, 0)] for a normal y."""
    z = np.maximum((bound - mean) / std, -40)
    return std * (z * ndtr(z) + np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi))


def parego(x: np.ndarray, losses: np.ndarray, weights: np.ndarray) -> Criterion:
    """Knowles (2006): the expected improvement under one model of an augmented Chebyshev sum of the scaled losses."""
    scaled = weights * (losses - losses.min(axis=0)) / (np.ptp(losses, axis=0) + 1e-300)
    merit = scaled.max(axis=1) + _AUGMENTATION * scaled.sum(axis=1)
    model = Kriging(x, merit[:, None])
    return lambda new: _shortfall(merit.min(), *model.moments(new))[:, 0]


def ehi(posterior: Posterior, losses: np.ndarray, reference: np.ndarray) -> Criterion:
    """Emmerich and Klinkenberg (2008): the expected hypervolume improvement, in closed form over the boxes."""
    lower, upper = (np.minimum(corner, reference) for corner in undominated_boxes(moocore.filter_dominated(losses)))

    def criterion(x: np.ndarray) -> np.ndarray:
        (mean, std), added = posterior.moments(x), np.ones((len(lower), len(x)))
        for j in range(len(reference)):
            edges, index = np.unique([lower[:, j], upper[:, j]], return_inverse=True)
            short, (low, high) = _shortfall(edges[:, None], mean[:, j], std[:, j]), index.reshape(2, -1)
            added *= short[high] - short[low]
        return added.sum(axis=0)

    return criterion


def sms_ego(posterior: Posterior, losses: np.ndarray, remaining: int) -> Criterion:
    """Ponweiser et al. (2008): the hypervolume that an optimistic prediction adds, or a penalty if it is ε-dominated.

    ε spaces the front evenly among the points that it has and those that `remaining` further evaluations may add.
    """
    front, count = moocore.filter_dominated(losses), losses.shape[1]
    optimism = -ndtri(0.5 * 0.5 ** (1 / count))
    epsilon = np.ptp(front, axis=0) / (len(front) + (1 - 0.5**count) * remaining)
    lower, upper = undominated_boxes(front)
    upper = np.minimum(upper, front.max(axis=0) + 1)

    def criterion(x: np.ndarray) -> np.ndarray:
        mean, std = posterior.moments(x)
        hoped = mean - optimism * std
        added = np.ones((len(x), len(lower)))
        for j in range(count):
            added *= np.maximum(upper[:, j] - np.maximum(lower[:, j], hoped[:, j, None]), 0)
        behind = hoped[:, None] - front[None]
        penalties = np.prod(1 + np.maximum(behind, 0), axis=2) - 1
        penalty = np.max(penalties, axis=1, where=np.all(behind >= -epsilon, axis=2), initial=0)
        return np.where(penalty > 0, -penalty, added.sum(axis=1))

    return criterion


def _excursions(
    posterior: Posterior, front: np.ndarray, x: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draw designs among `x` with standardised losses that `front` does not dominate, and say how probable that is."""
    (mean, std), boxes = posterior.moments(x), undominated_boxes(front)
    mass = np.ones((len(boxes.lower), len(x)))
    for j in range(front.shape[1]):
        edges, index = np.unique([boxes.lower[:, j], boxes.upper[:, j]], return_inverse=True)
        below, (low, high) = ndtr((edges[:, None] - mean[:, j]) / std[:, j]), index.reshape(2, -1)
        mass *= below[high] - below[low]
    cumulative = np.cumsum(mass)
    evenly = (np.arange(draws) + rng.random()) / draws
    box, design = np.divmod(np.searchsorted(cumulative, evenly * cumulative[-1]), len(x))
    low, high = (ndtr((corner[box] - mean[design]) / std[design]) for corner in boxes)
    quantiles = np.clip(rng.uniform(low, high), 1e-300, 1 - 1e-16)
    return x[design], ndtri(quantiles), cumulative[-1] / len(x)


def sur(
    posterior: Posterior, losses: np.ndarray, points: np.ndarray, rng: np.random.Generator, draws: int = _DRAWS
) -> Criterion:
    """Picheny (2015): the expected fall in the share of `points` whose losses the front does not dominate.

    That is the chance that a point's losses are undominated now, and dominated by those of the new design. The paper
    sums bivariate normal probabilities over every point and box. Here a point and its losses are drawn together, and
    given them the chance is a product of univariate ones, at a cost that does not grow with the boxes.
    """
    drawn, standard, share = _excursions(posterior, moocore.filter_dominated(losses), points, draws, rng)
    drawn_mean, drawn_std = posterior.moments(drawn)
    values = drawn_mean + drawn_std * standard

    def criterion(x: np.ndarray) -> np.ndarray:
        mean, std = (moment[:, None] for moment in posterior.moments(x))
        slope = posterior.covariance(x, drawn) / drawn_std
        spread = np.sqrt(np.maximum(std**2 - slope**2, 1e-12 * std**2))
        return share * ndtr((values - mean - slope * standard) / spread).prod(axis=2).mean(axis=1)

    return criterion


def cube(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points."""
    return qmc.Sobol(inputs, rng=rng).random(count)


def maximize(criterion: Criterion, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The best new design among Sobol points, neighbours of those `seen`, and ever closer neighbours of the best."""

    def near(parents: np.ndarray, scale: float) -> np.ndarray:
        base = np.resize(parents, (_OFFSPRING, seen.shape[1]))
        return base + scale * rng.standard_normal(base.shape)

    def scored(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(x, 0, 1)  # optima often lie on the faces
        repeats = (np.abs(x[:, None] - seen[None]).max(axis=2) < 1e-4).any(axis=1)
        return x, np.where(repeats, -np.inf, criterion(x))

    x, values = scored(np.vstack([1.1 * cube(_CANDIDATES, seen.shape[1], rng) - 0.05, near(seen, 0.1)]))
    for scale in np.geomspace(0.3, 0.01, _ROUNDS):
        more, more_values = scored(near(x[np.argsort(-values)[:_PARENTS]], scale))
        x, values = np.vstack([x, more]), np.concatenate([values, more_values])
    return x[values.argmax()]
