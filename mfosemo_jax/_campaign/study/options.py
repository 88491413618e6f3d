"""How a study keeps the optimiser's options, and which it accepts when it is resumed."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem, schema

if TYPE_CHECKING:
    from mfosemo_jax._campaign.engine import Engine


def for_new_study(problem: Problem, seed: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option as JSON, defaults included."""
    return schema.describe_options(new_engine(problem, seed, given).options)


def for_resumed_study(path: Path | None, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options to go on with, as JSON. The study stores them if they differ from `stored`."""
    for name, value in schema.describe_options(given).items():
        old = stored[_checks.option("option", name, stored)]
        if value is not None and value != old:
            raise ValueError(f"{path} began with {name}={old!r}, not {value!r}. Leave {name} out, or use another file.")
    return dict(stored)


def functions(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a file cannot hold."""
    return {name: value for name, value in given.items() if callable(value)}


def check_functions(path: Path, options: Mapping[str, Any]) -> None:
    """Refuse to ask without a function that the study began with."""
    for name, value in options.items():
        if schema.is_function(value):
            raise ValueError(
                f"{path} uses your own {name}, {value['function']}, which a file cannot hold. "
                f"To ask, give it again: Study(path, problem, {name}=...)."
            )


def new_engine(problem: Problem, seed: int, options: Mapping[str, Any]) -> "Engine":
    """Import JAX only now: telling, importing and exporting do without it."""
    from mfosemo_jax._campaign.engine import Engine

    # The model does not depend on the acquisition rule, so results need no function that is known by name only.
    return Engine(problem, seed, **{name: value for name, value in options.items() if not schema.is_function(value)})
