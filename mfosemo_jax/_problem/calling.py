"""What `evaluate` is given beside a design and its fidelities."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

_CAUSES = {
    "key": "The problem has stochastic=True",
    "args": "args= was given",
    "earlier": "An output has resumable=True",
}
_REMEDIES = {
    "key": "give the problem stochastic=True",
    "args": "give args= to step, run or sweep",
    "earlier": "give an output resumable=True",
}


def keywords(stochastic: bool, key: Any, args: Any, resumable: bool = False, earlier: Any = None) -> dict[str, Any]:
    """`key` for a stochastic problem, `args` if there are any, and `earlier` for a resumable problem."""
    given = [("key", key, stochastic), ("args", args, args is not None), ("earlier", earlier, resumable)]
    return {name: value for name, value, wanted in given if wanted}


def check_signature(evaluate: Callable[..., Any], given: Collection[str]) -> None:
    """Refuse a function that does not take these keywords, or that needs one that it will not get."""
    try:
        parameters = inspect.signature(evaluate, follow_wrapped=False).parameters
    except (TypeError, ValueError):  # compiled code may not tell
        return
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for name in _CAUSES:
        parameter = parameters.get(name)
        named = parameter is not None and parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if name in given and not (named or takes_any):
            raise TypeError(f"{_CAUSES[name]}, so evaluate must take it: evaluate(x, fidelity, *, {name}).")
        needed = (
            named
            and parameter is not None
            and parameter.default is parameter.empty
            and name not in list(parameters)[:2]
        )
        if needed and name not in given:
            raise TypeError(f"evaluate needs {name}. To pass it, {_REMEDIES[name]}.")
