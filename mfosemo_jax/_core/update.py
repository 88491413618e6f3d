"""Bringing the model up to date with the values: screen them, warp them, fit if that is due, and condition."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import when, where, zeros_like_result
from mfosemo_jax._core import start, units
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.outputs import Outputs
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import State, WarmStart
from mfosemo_jax._core.surrogate import Fitted
from mfosemo_jax.models import Data, Posterior, Transform
from mfosemo_jax.models._scaling import warped

# A fit may clear a suspect, as when it finds that the values want a logarithm. So the phases may come round again.
_JUDGE, _CONDITION, _FIT = range(_PHASES := 3)
_MOST_ROUNDS = 3


class Purpose(enum.IntEnum):
    """What follows an update.

    A query needs no fit until the model chooses it, and keeps away from pending and failed evaluations, which
    therefore shrink the variance. A reader wants every value fitted, and no variance shrunk.
    """

    ASKING = 0
    SCORING = 1
    READING = 2


class _Turn(NamedTuple):
    number: Array
    again: Bool[Array, ""]
    suspect: Bool[Array, "n outputs"]
    unverified: Bool[Array, "n outputs"]
    warm: WarmStart
    fitted: Fitted


def update(method: Method, spec: Spec, state: State, purpose: ArrayLike = Purpose.ASKING) -> tuple[State, Fitted]:
    """The state with its suspects marked and its parameters fitted if that is due, and the model of its values.

    There are three phases: judge the values that stand apart by the others, condition on the usable ones, and fit.
    Each ends in a posterior, so they are turns of one loop, which traces that once. Most steps need only the first.
    """
    rows, reading = state.rows, purpose == Purpose.READING.value
    finite, bought, told = rows.finite, rows.bought, rows.told if rows.runs is None else rows.told & rows.evaluated
    marked = jax.jit(functools.partial(units.model_data, spec, state))
    candidates = _candidates(method, marked(finite))
    wanted = start.needs_model(spec, state) | (purpose != Purpose.ASKING.value)
    warp, condition = (jax.jit(functools.partial(function, method)) for function in (warp_all, _condition_all))

    def turn(last: _Turn) -> _Turn:
        phase = jax.lax.rem(last.number, jnp.int32(_PHASES))
        usable = finite & ~where(phase == _JUDGE, candidates.T != 0, last.suspect)
        raw, counts = marked(usable), rows.counts(usable, spec.buying.levels)
        effort = where(wanted, _effort(method, counts, last.warm.fitted, told.sum(dtype=jnp.int32), reading), 0)
        fitting, judging = (phase == _FIT) & (effort > 0), (phase == _JUDGE) & candidates.any()

        warps = when(fitting, lambda _: _fit_warps(method, raw, last.warm, last.fitted.posterior), last.warm.warp)
        transform, data = warp(raw, warps)
        models = when(fitting, lambda old: _fit_models(method, data, old, effort), last.warm.model)
        warm = last.warm._replace(warp=warps, model=models, fitted=where(fitting, counts, last.warm.fitted))
        pending = (bought & ~usable & jnp.logical_not(reading)).T
        fitted = Fitted(transform, raw.tree.origin, condition(data, models, pending))
        verdict = last.suspect, last.unverified
        if method.screen is not None:
            verdict = when(judging, lambda _: _judge(method, spec, state, raw, warm, fitted, candidates), verdict)
        more = last.suspect.any() & (last.number < _PHASES * _MOST_ROUNDS - 1)
        return _Turn(last.number + 1, judging | where(phase == _FIT, more, effort > 0), *verdict, warm, fitted)

    def unfitted() -> Fitted:
        transform, data = warp(raw := marked(finite), state.warm.warp)
        return Fitted(transform, raw.tree.origin, condition(data, state.warm.model, bought.T))

    none, first = jnp.zeros_like(finite), _CONDITION if method.screen is None else _JUDGE
    last = _Turn(jnp.int32(first), jnp.bool_(True), none, none, state.warm, zeros_like_result(unfitted))
    last = jax.lax.while_loop(lambda last: last.again, turn, last)
    rows = rows._replace(suspect=last.suspect, unverified=last.unverified)
    return state._replace(rows=rows, warm=last.warm), last.fitted


def outlying(method: Method, spec: Spec, state: State) -> Float[Array, "outputs n"]:
    """The screen's candidates. Where there are none, no value is suspect."""
    return _candidates(method, units.model_data(spec, state, state.rows.finite))


def _candidates(method: Method, raw: Outputs) -> Float[Array, "outputs n"]:
    return jnp.zeros_like(raw.tree.y) if method.screen is None else raw.map(method.screen.candidates)


def warp_all(method: Method, raw: Outputs, params: Any) -> tuple[Any, Outputs]:
    """Every output's transform, and its data in the model's unit."""
    transform = raw.map(lambda data, params: method.warp.condition(params, data), params)
    return transform, raw.then(warped, transform)


def _condition_all(method: Method, data: Outputs, params: Any, pending: Array) -> Outputs:
    return data.then(
        lambda data, params, rows: method.model.condition(params, data.replace(pending=rows)), params, pending
    )


def _effort(method: Any, counts: Array, fitted: Array, evaluations: Array, reading: Any) -> Array:
    """The share of a full fit that the schedule asks for. It is told as a Python value whether a user is reading."""
    if isinstance(reading, bool):
        return method.refit(counts, fitted, reading, evaluations)
    return where(reading, *(method.refit(counts, fitted, eager, evaluations) for eager in (True, False)))


def _like(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda old, new: new.astype(old.dtype), old, new)


def _fit_warps(method: Any, raw: Outputs, warm: WarmStart, present: Outputs) -> Any:
    def one(posterior: Posterior, data: Data, warp: Any, model: Any) -> Any:
        def log_likelihood(trial: Data) -> Array:
            if method.warp._reuses_posterior:  # its trials differ from the present data in their values alone
                return posterior._log_likelihood_of(trial.y, functools.partial(method.model.condition, model))
            return method.model.condition(model, trial).log_likelihood()

        return method.warp.fit(warp, data, log_likelihood)

    return _like(warm.warp, present.beside(raw).map(lambda both, *params: one(*both, *params), warm.warp, warm.model))


def _fit_models(method: Any, data: Outputs, models: Any, effort: Array) -> Any:
    return _like(models, data.map(lambda data, model: method.model.fit(model, data, effort), models))


def _judge(
    method: Any, spec: Spec, state: State, raw: Outputs, warm: WarmStart, others: Fitted, candidates: Array
) -> tuple[Array, Array]:
    """The suspect and the unverified values, given the model of the `others`, which are no candidates."""
    rows = state.rows

    def one(
        both: tuple[Posterior, Data], transform: Any, params: Any, finite: Array, waiting: Array, *rest: Array
    ) -> Any:
        def at_rows(transform: Transform, posterior: Posterior) -> tuple[Transform, Array]:
            mean, levels = posterior.moments(data.x, data.x[:0]).mean, np.arange(data.levels, dtype=np.int32)
            return transform, jnp.sum(where(levels[:, None] == data.level[None], mean, 0), axis=0)

        def predict(some: Data) -> tuple[Transform, Array]:
            if method.screen._reuses_posterior:  # it asks about the others alone
                return at_rows(transform, posterior)
            own = method.warp.condition(params[0], some := some.replace(pending=None))
            return at_rows(own, method.model.condition(params[1], warped(some, own)))

        posterior, data = both
        return method.screen(data.replace(mask=finite, pending=waiting), rest[0], predict, *rest[1:])

    bounds, signed = spec.bounds / state.scale[None], spec.signs.astype(rows.y.dtype)[:, None] * rows.y.T
    wanted = (bounds[0, :, None] <= signed) & (signed <= bounds[1, :, None]) & jnp.isfinite(bounds).any(axis=0)[:, None]
    each = (
        rows.finite.T,
        (rows.bought & ~rows.finite).T,
        candidates,
        np.arange(spec.outputs) < spec.objectives,
        wanted,
    )
    suspect, unverified = others.posterior.beside(raw).map(one, others.transform, warm[:2], *each)
    return suspect.T, unverified.T
