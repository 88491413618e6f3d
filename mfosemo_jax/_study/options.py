"""How a study keeps the optimiser's options, and which it accepts when it is resumed."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfosemo_jax import _checks
from mfosemo_jax._host import methods
from mfosemo_jax._problem import Problem, schema

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine


logger = logging.getLogger("mfosemo_jax")
_CHANGEABLE = ("aim", "confirm")
_FIRST_AIM = "predicted"  # of a study that began before there was a choice


def _describe(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    return schema.describe_options(given | ({"method": methods.describe(given["method"])} if "method" in given else {}))


def for_new_study(problem: Problem, seed: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option as JSON, defaults included."""
    from mfosemo_jax._api import optimizer_of  # only now is JAX needed
    from mfosemo_jax._host.engine import Engine
    from mfosemo_jax._optimizer.method import all_options

    Engine(optimizer_of(problem, given), seed)  # it refuses what could not run
    return _describe(all_options(given))


def for_resumed_study(path: Path | None, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options to go on with, as JSON. The study stores them if they differ from `stored`."""
    resumed = dict(stored)
    for name, value in _describe(given).items():
        if (name == "method") != ("method" in stored):
            began = "with a method=" if "method" in stored else "without a method="
            raise ValueError(f"{path} began {began}, so it takes no {name}=. Leave {name} out, or use another file.")
        if name in _CHANGEABLE and not stored["paper"]:
            resumed[name] = value
            continue
        old = stored[_checks.option("option", name, stored)]
        old = methods.current(old)[0] if name == "method" else old
        if name == "method" and (change := schema.difference(old, value, "method")):
            raise ValueError(f"{path} began with another method: {change}. Leave method out, or use another file.")
        if value != old:
            raise ValueError(f"{path} began with {name}={old!r}, not {value!r}. Leave {name} out, or use another file.")
    if resumed != stored:
        _checks.option("aim", resumed.get("aim", _FIRST_AIM), ("measured", "predicted"))
        if not 0 <= _checks.number("confirm", resumed["confirm"]) < 1:
            raise ValueError(f"confirm is a share of the budget, at least 0 and below 1, not {resumed['confirm']}.")
    return resumed


def with_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored options, and those that did not exist when the study began, as they then behaved."""
    return dict(stored) if "method" in stored or stored["paper"] else {"aim": _FIRST_AIM, **stored}


def functions(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a file cannot hold, or holds as a description only."""
    return {name: value for name, value in given.items() if callable(value) or (name == "method" and value is not None)}


def check_functions(path: Path, options: Mapping[str, Any]) -> None:
    """Refuse to ask without a function or part that the study began with."""
    for name, value in options.items():
        if missing := methods.users_parts(
            methods.current(value)[0] if name == "method" and isinstance(value, dict) else value
        ):
            raise ValueError(
                f"{path} uses your own {name}, {', '.join(missing)}, which a file cannot hold. "
                f"To ask, give it again: Study(path, problem, {name}=...)."
            )


def new_engine(problem: Problem, seed: int, options: Mapping[str, Any]) -> "Engine":
    """Import JAX only now: telling, importing and exporting do without it.

    For results, the default's part stands in for one that is known by name only.
    """
    from mfosemo_jax._api import optimizer_of
    from mfosemo_jax._host.engine import Engine

    known = {name: value for name, value in options.items() if not schema.is_function(value)}
    if isinstance(known.get("method"), dict):
        described, gone = methods.current(known["method"])
        known["method"] = methods.rebuild(described)
        if gone:
            logger.warning("The study's method names %s, which this version lacks. Defaults stand in.", ", ".join(gone))
    return Engine(optimizer_of(problem, known), seed)
