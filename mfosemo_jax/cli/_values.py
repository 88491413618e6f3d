"""A trial's values, as typed on the command line."""

import json
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import Any


def add_values(parser: ArgumentParser) -> None:
    """Add the VALUES argument, for `parse_values`."""
    parser.add_argument(
        "values",
        metavar="VALUES",
        nargs="*",
        help="JSON such as '[1.5, 2]' or '{\"drag\": 1.5, \"lift\": null}', plain numbers, or - for standard input",
    )


def parse_values(words: Sequence[str]) -> Any:
    """A list of values, or a dict of them by name."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a name appears twice")
        return dict(pairs)

    text = sys.stdin.read() if list(words) == ["-"] else " ".join(words)
    text = text.strip().lstrip("\ufeff")
    try:
        if text.startswith(("[", "{")):
            return json.loads(text, object_pairs_hook=distinct)
        return [None if word == "null" else float(word) for word in text.split()]
    except ValueError as error:
        raise ValueError(
            f"The values must be a JSON list, a JSON object or numbers between spaces, not {text!r:.200} ({error})."
        ) from None
