"""BoTorch's default Gaussian process in NumPy, where a fit to a few dozen values takes a tenth of the time."""

import functools
import math

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

_LEAST_NOISE, _LEAST_LENGTHSCALE = 1e-4, 0.025


def _kernel(left: np.ndarray, right: np.ndarray, lengthscales: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * cdist(left / lengthscales, right / lengthscales, "sqeuclidean"))


def _fit(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The most probable length scales, noise variance and constant mean, under log-normal priors on the first two."""
    inputs, squares = x.shape[1], (x[:, None] - x[None]) ** 2
    centre = np.array([math.sqrt(2) + math.log(inputs) / 2] * inputs + [-4])
    variance = np.array([3.0] * inputs + [1])

    def loss(params: np.ndarray) -> tuple[float, np.ndarray]:
        logs, residual = params[:-1], y - params[-1]
        lengthscales, noise = np.exp(logs[:-1]), np.exp(logs[-1])
        kernel = _kernel(x, x, lengthscales)
        factor = np.linalg.cholesky(kernel + noise * np.eye(len(x)))
        inverse = cho_solve((factor, True), np.eye(len(x)), check_finite=False)
        weights = inverse @ residual
        by_gram = (inverse - np.outer(weights, weights)) / 2
        slopes = np.append(np.tensordot(by_gram * kernel, squares) / lengthscales**2, noise * np.trace(by_gram))
        prior = np.sum(logs + (logs - centre) ** 2 / (2 * variance))
        value = residual @ weights / 2 + np.log(np.diag(factor)).sum() + prior
        return value, np.append(slopes + 1 + (logs - centre) / variance, -weights.sum())

    bounds = [(math.log(_LEAST_LENGTHSCALE), 20)] * inputs + [(math.log(_LEAST_NOISE), 20), (None, None)]
    found = minimize(loss, np.append(centre - variance, 0), jac=True, method="L-BFGS-B", bounds=bounds).x
    return np.exp(found[:-2]), math.exp(found[-2]), found[-1]


@functools.lru_cache(16)
def _remembered_fit(x: bytes, y: bytes) -> tuple[np.ndarray, float, float]:
    return _fit(np.frombuffer(x).reshape(len(values := np.frombuffer(y)), -1), values)


class _Output:
    def __init__(self, x: np.ndarray, y: np.ndarray, fitted: int | None) -> None:
        first = y[:fitted]
        self.x, self.scale = x, (first.std(ddof=1) if len(first) > 1 and np.ptp(first) else 1.0)
        standard = (y - first.mean()) / self.scale
        self.lengthscales, noise, constant = _remembered_fit(x[:fitted].tobytes(), standard[:fitted].tobytes())
        factor = np.linalg.cholesky(_kernel(x, x, self.lengthscales) + noise * np.eye(len(x)))
        self.whitener = solve_triangular(factor, np.eye(len(x)), lower=True)
        self.white, self.offset = self.whitener @ (standard - constant), first.mean() + self.scale * constant

    def project(self, x: np.ndarray) -> np.ndarray:
        return _kernel(x, self.x, self.lengthscales) @ self.whitener.T

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projection = self.project(x)
        variance = np.maximum(1 - np.sum(projection**2, axis=1), 1e-12)
        return self.offset + self.scale * (projection @ self.white), self.scale * np.sqrt(variance)

    def covariance(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.scale**2 * (_kernel(x, others, self.lengthscales) - self.project(x) @ self.project(others).T)


class Kriging:
    """A squared exponential process for each column of `y`, given designs `x` in the unit cube.

    Its parameters come from the first `fitted` rows, by default all.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, fitted: int | None = None) -> None:
        self._outputs = [_Output(x, column, fitted) for column in y.T]

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The posterior mean [n, outputs]."""
        return self.moments(x)[0]

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, each [n, outputs]."""
        mean, std = np.stack([output.moments(x) for output in self._outputs], axis=-1)
        return mean, std

    def covariance(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Between two sets of designs: [n, others, outputs]."""
        return np.stack([output.covariance(x, others) for output in self._outputs], axis=-1)
