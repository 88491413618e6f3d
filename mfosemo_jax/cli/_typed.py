"""Values as they are typed on the command line."""

import contextlib
import json
import re
from collections.abc import Sequence
from typing import Any

from mfosemo_jax._external import numerals
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.document import suggest
from mfosemo_jax._problem.levels import read_level
from mfosemo_jax._space import layout_of

_ASSIGNMENT = re.compile(r"\s*([^=\n]+?)\s*=[ \t]*(\S+)")


def inputs(problem: Problem, words: Sequence[str] | None) -> dict[str, Any]:
    """The values of some inputs, from words such as `width=1.5`."""
    axes, given = layout_of(problem.space).axes, {}
    for word in words or ():
        # A name may hold an equals sign.
        if not (name := max((name for name in axes if word.startswith(f"{name}=")), key=len, default="")):
            raise ValueError(f"{word!r:.80} must be an input's name=value. {suggest(word.partition('=')[0], axes)}")
        if name in given:
            raise ValueError(f"Input {name!r} is given twice.")
        given[name] = axes[name].value(axes[name].read(name, word[len(name) + 1 :]))
    return given


def fidelity(problem: Problem, text: str | None) -> list[float] | None:
    """One fidelity for all the outputs that have several, or one for each output."""
    if text is None:
        return None
    words = [text] if "=" in text else text.split(",")  # a grid's setting holds commas itself
    if len(words) == 1:
        return [level(output, text) if len(output.costs) > 1 else 0 for output in problem.outputs]
    if len(words) != len(problem.outputs):
        names = [output.name for output in problem.outputs]
        raise ValueError(f"--fidelity takes one level, or one for each of {names}, not {text!r}.")
    return [read_level(output, word, problem.decoupled) for output, word in zip(problem.outputs, words, strict=True)]


def level(output: Any, text: str) -> float:
    """One output's fidelity. The knobs of a grid may come in any order."""
    if output.fidelity_grid:
        with contextlib.suppress(ValueError):
            return read_level(
                output, ", ".join(sorted(map(str.strip, text.split(",")), key=lambda word: word.split("=")))
            )
    return read_level(output, text)


def values(words: Sequence[str] | None) -> Any:
    """A list of values, a dict of them by name, or `None` if there are no words."""
    text = " ".join(words or ()).strip().lstrip("\ufeff")
    try:
        if text.startswith(("[", "{")):
            return json.loads(text, object_pairs_hook=_distinct)
        if "=" not in text:
            return [_number(word) for word in text.split()] if words else None
        if rest := _ASSIGNMENT.sub("", text).strip():
            raise ValueError(f"{rest!r:.80} is not name=value")
        return _distinct([(name, _number(word.rstrip(",;"))) for name, word in _ASSIGNMENT.findall(text)])
    except ValueError as error:
        raise ValueError(
            "The values must be a JSON list, a JSON object, name=value pairs or numbers between spaces, "
            f"not {text!r:.200} ({error})."
        ) from None


def _number(word: str) -> float | None:
    value = numerals.number(word)
    return None if word == "null" else float(word) if value is None else value


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a name appears twice")
    return dict(pairs)
