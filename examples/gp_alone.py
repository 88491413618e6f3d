"""The multi-fidelity Gaussian process and its sample paths, on plain arrays, with a kernel of your own."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import mfosemo_jax as mf


@dataclasses.dataclass(frozen=True)
class RationalQuadratic:
    """A mixture of squared exponentials of many length scales."""

    alpha: float = 2.0

    def correlation(self, squared_distance):
        return (1 + squared_distance / (2 * self.alpha)) ** -self.alpha

    def frequencies(self, key, count, inputs, dtype):
        first, second = jax.random.split(key)
        precision = jax.random.gamma(first, self.alpha, (count, 1), dtype) / self.alpha
        return jnp.sqrt(precision) * jax.random.normal(second, (count, inputs), dtype)


def truth(x):
    return 100 + 10 * jnp.sin(8 * x[:, 0])


x = jnp.concatenate([jnp.linspace(0, 1, 15), jnp.linspace(0, 1, 4)])[:, None]
level = jnp.array([0] * 15 + [1] * 4)  # fifteen cheap values, and four costly ones
data = mf.models.Data(x, level, truth(x) + (level == 0) * 5 * x[:, 0], levels=2)
model = mf.models.GP(mf.models.Autoregressive(RationalQuadratic()), optimizer=optax.adam(0.05))
xs = jnp.linspace(0, 1, 101)[:, None]


@jax.jit
def analyse(data, key):
    posterior = model.condition(model.fit(model.init(data), data), data)
    mean, _ = posterior.predict(xs)
    paths = posterior.sample_paths(key, 16)
    slopes = jax.jacobian(lambda point: paths(point[None])[:, 0])(jnp.array([0.4]))
    return jnp.abs(mean - truth(xs)).max(), xs[paths(xs).argmin(axis=1), 0], slopes


error, minima, slopes = analyse(data, jax.random.key(0))
print(f"The largest error of the mean is {error:.2f}.")
print(f"The sampled functions have their minimum at {minima.mean():.3f} ± {minima.std():.3f}.")
print(f"Their slope at 0.4 is {slopes.mean():.1f} ± {slopes.std():.1f}.")
