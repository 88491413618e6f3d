"""The Gaussian process as a `Model`, and the fit of its parameters by optax."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from mfosemo_jax import _checks, _limits, _meshes
from mfosemo_jax._arrays import precise, where, zeros_like_result
from mfosemo_jax._part import part
from mfosemo_jax.models import _exact
from mfosemo_jax.models._covariances import Autoregressive, Covariance, Hyperprior
from mfosemo_jax.models._data import Data

Scores = Float[Array, " p"]


@part()
class GP:
    """An exact Gaussian process over the designs and fidelities of one output.

    Attributes:
        covariance: How the fidelities are related, and with what kernel: `Autoregressive()`, `Additive()` or your own.
        optimizer: Any optax transformation. It moves one vector, of scores that are standard normal under the prior.
            By default it is Adam with a short memory, and with an ε that lets small gradients take small steps.
        steps: The length of a full fit, as before a user reads the model.
        features: The Fourier features of each process in a sample path.
        steps_per_query: How far each query takes the fit on, from where the last one left it.
        learning_rate: That of the default optimizer.
    """

    covariance: Covariance = dataclasses.field(default_factory=Autoregressive)
    optimizer: optax.GradientTransformation | None = None
    steps: int = 64
    features: int = 128
    steps_per_query: int = 5
    learning_rate: float = 0.16

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise TypeError(
                f"covariance must be a models.Covariance, such as Autoregressive(kernel), not {self.covariance!r:.80}."
            )
        if self.optimizer is not None and not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be an optax transformation, such as optax.adam(0.05): {self.optimizer!r}.")
        for name in ("steps", "features", "steps_per_query"):
            _checks.integer(name, getattr(self, name), 1)

    @property
    def exact_rows(self) -> int:
        """The most rows that are treated exactly."""
        return _limits.CAPACITY

    @property
    def transformation(self) -> optax.GradientTransformationExtraArgs:
        """The `optimizer`, or the default one."""
        return optax.with_extra_args_support(self.optimizer or optax.adam(self.learning_rate, 0.6, 0.95, 0.3))

    def hyperprior(self, data: Data) -> Hyperprior:
        """The covariance's."""
        if not isinstance(data, Data):
            raise TypeError(f"data must be a models.Data, not a {type(data).__name__}.")
        if not isinstance(found := self.covariance.hyperprior(data), Hyperprior):
            raise TypeError(f"A covariance's hyperprior must return a models.Hyperprior, not {found!r:.80}.")
        return found

    def init(self, data: Data) -> Any:
        """The most probable parameters before any data, as the covariance describes them."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, data.y.dtype), self.hyperprior(data).mode)

    @precise
    def fit(self, params: Any, data: Data) -> Any:
        """Lower `loss` for `steps` steps, starting from `params`."""
        rows, hyperprior = self._rows(params, data)[0], self.hyperprior(data)

        def loss(scores: Scores) -> tuple[Array, None]:
            return -self.factorize(hyperprior.params(scores), rows).log_likelihood(), None

        scores = hyperprior.scores(params)
        return hyperprior.params(self.descend(loss, scores, self.transformation.init(scores), self.steps)[0])

    def descend(self, loss: Callable[[Scores], tuple[Array, Any]], scores: Scores, state: Any, steps: Any) -> Any:
        """Take some steps down `loss` plus the prior's, from the optimizer's `state`. A long fit slows down to settle.

        It returns the scores, that state, and whatever else `loss` gave at its last call. There is at least one.
        """

        def posterior(scores: Scores) -> tuple[Array, Any]:
            value, other = loss(scores)
            return value + 0.5 * scores @ scores, other

        def advance(number: Array, carry: tuple[Scores, Any, Any]) -> tuple[Scores, Any, Any]:
            (scores, state, _), ((value, other), gradient) = carry, evaluated(carry[0])
            gradient = where(jnp.isfinite(gradient).all(), gradient, scores)  # the prior leads back to safety
            extra = {"value": value, "grad": gradient, "value_fn": lambda scores: posterior(scores)[0]}
            with jax.numpy_dtype_promotion("standard"):  # optax raises floats to the power of its count
                change, state = self.transformation.update(gradient, state, scores, **extra)
            if steps is not self.steps_per_query:
                length, done = (jnp.asarray(count, scores.dtype) for count in (steps, number))
                change *= jnp.minimum((length - done) / where(steps > self.steps_per_query, length / 2, 1), 1)
            return scores + change, state, other

        evaluated = jax.jit(jax.value_and_grad(posterior, has_aux=True))
        first = scores, state, zeros_like_result(evaluated, scores)[0][1]
        return _meshes.fori_loop(max(steps, 1) if isinstance(steps, int) else jnp.maximum(steps, 1), advance, first)

    def factorize(self, params: Any, rows: Data) -> _exact.GPPosterior:
        """The posterior of standardised rows that are in the order that `_exact.order` gives."""
        return _exact.factorize(self.covariance.prior(params, rows), rows, self.features)

    @precise
    def loss(self, params: Any, data: Data) -> Float[Array, ""]:
        """What `fit` minimises: the negative log of the marginal likelihood times the priors, up to a constant."""
        rows, scores = self._rows(params, data)[0], self.hyperprior(data).scores(params)
        return 0.5 * scores @ scores - self.factorize(params, rows).log_likelihood()

    def log_likelihood(self, params: Any, data: Data) -> Float[Array, ""]:
        """The log marginal likelihood of the values, in their own unit."""
        return self.condition(params, data).log_likelihood()

    @precise
    def condition(self, params: Any, data: Data) -> _exact.GPPosterior:
        """The posterior at every level."""
        rows, *rest = self._rows(params, data)
        return _exact.of_all(self.factorize(params, rows), data, *rest)

    def _rows(self, params: Any, data: Data) -> tuple[Data, Array, Array, Array]:
        """The rows to factorise, standardised; their numbers; and the mean and the unit that were taken."""
        (centre, unit), order = self._scaling(params, data), _exact.order(data, self.exact_rows)
        return _exact.standardized(data, centre, unit).rows(order), order, centre, unit

    def _scaling(self, params: Any, data: Data) -> tuple[Array, Array]:
        """The values' mean and spread. The unit of values that are all equal is their size, or 1."""
        if jax.tree.map(jnp.shape, params) != jax.tree.map(jnp.shape, self.hyperprior(data).mode):
            raise ValueError("params must come from this model's init or fit, for data with these inputs and levels.")
        if data.standardized:
            return jnp.zeros((), data.y.dtype), jnp.ones((), data.y.dtype)
        size, count = jnp.max(jnp.abs(data.y), initial=1e-30), jnp.maximum(data.mask.sum(dtype=data.y.dtype), 1)
        mean = jnp.sum(data.y / size) / count
        spread = jnp.sqrt(jnp.sum(where(data.mask, data.y / size - mean, 0) ** 2) / count)
        return size * mean, where(spread > 0, size * spread, where(size > 1e-30, size, 1))


@part()
class SparseGP(GP):
    """A `GP` whose time and memory are linear in the number of rows. It has the same fields and parameters.

    A buffer of up to `inducing` rows gets the exact GP. From a longer one, that many rows are chosen and treated
    exactly, and every other row counts through the nearest of them. The parameters are fitted to the chosen rows.

    Attributes:
        inducing: The number of chosen rows. Time grows with its square, and a fit's with its cube.
    """

    inducing: int = 512

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("inducing", self.inducing, 1)

    @property
    def exact_rows(self) -> int:
        return self.inducing
