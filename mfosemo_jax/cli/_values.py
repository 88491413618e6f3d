"""Values as they are typed on the command line."""

import json
import re
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfosemo_jax._problem import Problem

_ASSIGNMENT = re.compile(r"\s*([^=\n]+?)\s*=[ \t]*(\S+)")


def add_values(parser: ArgumentParser) -> None:
    """Add the VALUES argument, for `parse_values`."""
    text = "name=value for each output, the numbers in order, JSON, or - to read a program's output from standard input"
    parser.add_argument("values", metavar="VALUES", nargs="*", help=text)


def add_fidelity(parser: ArgumentParser) -> None:
    """Add `--fidelity`, for `parse_fidelity`."""
    text = "the level or value that was really used, or one per output between commas"
    parser.add_argument("--fidelity", metavar="LEVELS", help=text)


def parse_fidelity(problem: "Problem", text: str) -> list[float]:
    """One fidelity for all the outputs that have several, or one for each output."""
    from mfosemo_jax._problem.levels import read_level

    words = text.split(",")
    if len(words) == 1:
        return [read_level(output, text) if len(output.costs) > 1 else 0 for output in problem.outputs]
    if len(words) != len(problem.outputs):
        names = [output.name for output in problem.outputs]
        raise ValueError(f"--fidelity takes one level, or one for each of {names}, not {text!r}.")
    return [read_level(output, word, problem.decoupled) for output, word in zip(problem.outputs, words, strict=True)]


def parse_values(words: Sequence[str]) -> Any:
    """A list of values, or a dict of them by name."""
    text = " ".join(words).strip().lstrip("\ufeff")
    try:
        if text.startswith(("[", "{")):
            return json.loads(text, object_pairs_hook=_distinct)
        if "=" not in text:
            return [_number(word) for word in text.split()]
        if rest := _ASSIGNMENT.sub("", text).strip():
            raise ValueError(f"{rest!r:.80} is not name=value")
        return _distinct([(name, _number(word.rstrip(",;"))) for name, word in _ASSIGNMENT.findall(text)])
    except ValueError as error:
        raise ValueError(
            "The values must be a JSON list, a JSON object, name=value pairs or numbers between spaces, "
            f"not {text!r:.200} ({error})."
        ) from None


def _number(word: str) -> float | None:
    from mfosemo_jax._external.numerals import number

    value = number(word)
    return None if word == "null" else float(word) if value is None else value


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a name appears twice")
    return dict(pairs)
