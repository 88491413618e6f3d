"""A user's part needs no base class, and may lack what its protocol leaves optional. Here it gets the defaults, once.

So the core calls every part in one way, and never asks what it is.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from mfosemo_jax._core.method import Method
from mfosemo_jax._part import is_part
from mfosemo_jax.acquisition import Belief, Context
from mfosemo_jax.models import GP, Data, Posterior
from mfosemo_jax.models._gp.hints import Guided


def _offering(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`function` with one more argument at the end, which it is given only if it has a parameter of that name."""
    if name in inspect.signature(function).parameters:
        return lambda *arguments: function(*arguments[:-1], **{name: arguments[-1]})
    return lambda *arguments: function(*arguments[:-1])


def _with_context(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule is given the context if it needs a second argument, or has one of that name."""
    needed = [
        p for p in inspect.signature(rule).parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    call = rule if len(needed) > 1 else _offering(rule, "context")

    def plain(belief: Belief, context: Context) -> Any:
        gain, (outputs, levels, count) = call(belief, context), belief.mean.shape
        if np.shape(gain) == (outputs, count) and outputs == levels > 1:
            raise ValueError(
                f"A rule's result of shape {(outputs, count)} could be by output or by fidelity. Its shape must be "
                "[outputs, fidelities, designs], in which the first axis may be 1 for a joint gain, or [designs]."
            )
        return gain[0] if outputs > 1 and np.shape(gain) == (1, levels, count) else gain

    return plain


class _Model:
    def __init__(self, model: Any) -> None:
        self.init, self._condition = getattr(model, "init", lambda data: ()), model.condition
        self.fit = _offering(getattr(model, "fit", lambda params, data: params), "effort")
        self.loss = getattr(model, "loss", self._misfit)

    def condition(self, params: Any, data: Data) -> Posterior:
        if not isinstance(posterior := self._condition(params, data), Posterior):
            raise TypeError(f"The model's condition must return a models.Posterior, not a {type(posterior).__name__}.")
        return posterior

    def _misfit(self, params: Any, data: Data) -> Array:
        return -self.condition(params, data).log_likelihood()


class _Asker:
    """A warp or a screen, which may ask the model about any data."""

    _reuses_posterior = False

    def __init__(self, given: Any) -> None:
        self._given = given

    def __getattr__(self, name: str) -> Any:
        return getattr(self._given, name)

    def __call__(self, *arguments: Any) -> Any:
        return self._given(*arguments)


_ADAPTERS: dict[str, Callable[[Any], Any]] = {
    "acquisition": _with_context,
    "measurement": _with_context,
    "model": _Model,
    "warp": _Asker,
    "screen": _Asker,
    "refit": lambda refit: _offering(refit, "evaluations"),
}


def adapted(method: Method, hinted: int = 0) -> Method:
    """The method as the core takes it, for a model whose last `hinted` inputs are what hints say."""
    complete = copy.copy(method)
    if hinted and isinstance(method.model, GP):
        guided = dataclasses.replace(method.model, covariance=Guided(method.model.covariance, hinted))
        object.__setattr__(complete, "model", guided)
    for name, adapter in _ADAPTERS.items():
        if (given := getattr(complete, name)) is not None and not is_part(given):
            object.__setattr__(complete, name, adapter(given))
    return complete
