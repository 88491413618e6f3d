"""Holds each reading against how the earlier outputs of a study were read.

One output cannot show that `950 ms` stood where `1.2 s` does now, that the line which is left was only the second best,
or that the outputs have been put in another order than the program's. So such facts are kept, a line of JSON for each.
"""

import collections
import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mfosemo_jax._external import numerals
from mfosemo_jax._external.findings import PLAIN, Reading, Rule
from mfosemo_jax._external.reading import read_values

_FILE = "readings.jsonl"
_TIMES = {"s", "ms", "sec", "secs", "seconds", "min", "mins", "minutes", "h", "hr", "hours", "days"}


class _Fact(NamedTuple):
    output: str
    kind: str
    program: str
    text: str


def read(
    text: str, names: Sequence[str], rules: Mapping[str, Rule], trials: Path, program: str, *, learn: bool = True
) -> dict[str, Reading]:
    """`read_values`, without the readings that contradict earlier ones in the folder of the `trials`."""
    readings, known, file = read_values(text, names, rules), _load(trials / _FILE), trials / _FILE
    new: list[_Fact] = []
    for name, reading in readings.items():
        if reading.value is None:
            continue
        facts = list(_facts(name, reading, rules.get(name, Rule()), names, program))
        if doubt := next(filter(None, (_conflict(old, reading, facts, program) for old in known[name])), ""):
            readings[name] = reading._replace(value=None, doubt=f"{doubt} If that is past, delete {file}.")
        else:
            new += [fact for fact in facts if fact not in known[name]]
    if new and learn:
        with contextlib.suppress(OSError):
            trials.mkdir(exist_ok=True)
            with file.open("ab", buffering=0) as stream:  # in one piece, since other workers append too
                stream.write("".join(f"{json.dumps(fact)}\n" for fact in new).encode())
    return readings


def _load(file: Path) -> Mapping[str, list[_Fact]]:
    known: dict[str, list[_Fact]] = collections.defaultdict(list)
    for line in file.read_bytes().splitlines() if file.is_file() else ():
        with contextlib.suppress(ValueError, TypeError):  # a crash may have cut it short
            fact = _Fact(*json.loads(line))
            known[fact.output].append(fact)
    return known


def _facts(name: str, reading: Reading, rule: Rule, names: Sequence[str], program: str) -> Iterator[_Fact]:
    if reading.unit and rule.unit is None:
        yield _Fact(name, "unit", "", reading.unit)
    if reading.label == PLAIN and len(names) > 1:
        yield _Fact(name, "place", " ".join([program, *sorted(names)]), str(names.index(name) + 1))
    for label in dict.fromkeys(other.label for other in reading.others[:20]):
        if label not in ("", reading.label):
            yield _Fact(name, "passed over", program, label)


def _conflict(old: _Fact, reading: Reading, facts: list[_Fact], program: str) -> str:
    if old.kind == "passed over" and (old.program, old.text) == (program, reading.label):
        return "in earlier trials this line was passed over for a better one, which is missing here."
    for new in facts:
        if new[:3] != old[:3] or new.text == old.text:
            continue
        if new.kind == "unit" and (numerals.shift(new.text, old.text) or {new.text, old.text} <= _TIMES):
            return f'earlier trials gave it in {old.text!r}. To have prefixes converted, state unit = "{old.text}".'
        if new.kind == "place":
            return (
                f"it was value {old.text} of the line in earlier trials, and the order of the outputs now makes it "
                f"value {new.text}. Have the program name its values, or give each output a pattern."
            )
    return ""
