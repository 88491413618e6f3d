"""A model and a policy of your own, inside a jitted and vmapped step."""

import dataclasses

import jax
import jax.numpy as jnp

import mfosemo_jax as mf

NOISE_VARIANCE = 1e-3


def features(xs, level, data):
    """A quadratic that all fidelities share, and a constant for each."""
    own = jax.nn.one_hot(jnp.broadcast_to(level, len(xs)), data.levels, dtype=xs.dtype)
    return 5 * jnp.hstack([xs - 0.5, (xs - 0.5) ** 2, own])


class QuadraticPosterior(mf.models.Posterior):
    """Bayesian linear regression. The weights are `weights + root @ z`, for standard normal z."""

    weights: jax.Array
    root: jax.Array

    def noise_variance(self):  # optional, as are all methods but the next two
        return jnp.full(self.data.levels, NOISE_VARIANCE, self.root.dtype)

    def moments(self, xs, targets):
        rows = jnp.stack([features(xs, level, self.data) for level in range(self.data.levels)])
        spread, at_targets = rows @ self.root, features(targets, self.data.top, self.data) @ self.root
        with_top = jnp.sum(spread * spread[self.data.top][None], axis=2)
        return mf.models.Moments(rows @ self.weights, jnp.sum(spread**2, axis=2), with_top, spread @ at_targets.T)

    def sample_paths(self, key, count):
        drawn = self.weights[None] + jax.random.normal(key, (count, len(self.root)), self.root.dtype) @ self.root.T
        return jax.tree_util.Partial(lambda drawn, data, xs: drawn @ features(xs, data.top, data).T, drawn, self.data)


class Quadratic:
    """A response surface. It has no parameters to fit, so it needs no `init` and no `fit`."""

    def condition(self, params, data):
        rows = data.mask[:, None] * features(data.x, data.level, data)
        identity = jnp.eye(rows.shape[1], dtype=rows.dtype)
        factor = jnp.linalg.cholesky(rows.T @ rows / NOISE_VARIANCE + identity)
        root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T
        return QuadraticPosterior(data, root @ (root.T @ (data.y @ rows)) / NOISE_VARIANCE, root)


@dataclasses.dataclass(frozen=True)
class MeasureEvery:
    """Measure a design in full whenever the cheap queries have cost so many more full evaluations."""

    cost: float

    def __call__(self, progress, weights):
        due = progress.cheap >= self.cost * (progress.measured + 1)
        return weights._replace(measuring=True, room=jnp.where(due, 0, 0.15), urgency=jnp.where(due, 1, 1e-6))


def simulate(x, fidelity):
    return jnp.array([jnp.sum((x - 0.2) ** 2), jnp.sum((x - 0.8) ** 2)]) + 0.3 * (fidelity == 0)


def main():
    objectives = [mf.Objective("drag", costs=[1, 10]), mf.Objective("mass", costs=[1, 10])]
    problem = mf.Problem(mf.Box([0, 0], [1, 1]), objectives, simulate, reference=[0.8, 0.8])
    method = mf.Method(model=Quadratic(), policy=MeasureEvery(0.23), screen=None)
    opt = mf.optimizer(problem, capacity=24, method=method)

    states, step = jax.vmap(opt.init)(jax.random.split(jax.random.key(0), 3)), jax.jit(jax.vmap(opt.step))
    for keys in jax.random.split(jax.random.key(1), (24, 3)):
        states, _ = step(states, keys)
    history = jax.vmap(opt.history)(states)
    for y, fidelity in zip(history.y, history.fidelity, strict=True):
        measured = y[fidelity.all(axis=1)]
        print(f"{len(measured)} measured designs, hypervolume {mf.pareto.hypervolume(measured, [0.8, 0.8]):.3f}")


if __name__ == "__main__":
    main()
