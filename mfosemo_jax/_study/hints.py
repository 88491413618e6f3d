"""Reads earlier studies and tables as hints, and keeps them in a study."""

import bisect
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mfosemo_jax import _limits
from mfosemo_jax._problem import Problem, schema
from mfosemo_jax._sheets import cells, sheets
from mfosemo_jax._space import Choice, Real, Space, layout_of
from mfosemo_jax._space.text import printable
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._study.store import Store
from mfosemo_jax._tables import importing, reading
from mfosemo_jax._trials.carrying import SET_ASIDE, Hint, hint_of


def read(given: Any, problem: Problem, study: Path | None, stored: Sequence[Any] | None) -> list[Hint]:
    """The hints that a user names. The study's `stored` copy stands in for a file that is gone."""
    if sheets.is_file(given) or sheets.is_dataframe(given) or not isinstance(given, Iterable):
        raise TypeError(f"hints must be a list of studies or tables, such as ['last-month.db'], not {given!r:.80}.")
    sources, copies, found = list(given), {each[0]: Hint(*each) for each in stored or ()}, list[Hint]()
    _limits.check("hints", len(sources), _limits.HINTS)
    for number, source in enumerate(sources, 1):
        name, path = _origin(source, number)
        name = f"{name} ({number})" if name in (hint.name for hint in found) else name
        try:
            if path and study and _is_same(path, study):
                raise ValueError("it is the study itself, whose trials count already.")
            gone = sheets.is_file(source) and path is not None and not path.exists()
            found.append(copies[name] if gone and name in copies else _checked(_read(name, source, problem), problem))
        except (ValueError, OSError) as error:
            kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
            raise kind(f"{printable(str(path or name))} cannot be a hint, and nothing was changed: {error}") from None
    return found


def keep(log: TrialLog, hints: Sequence[Hint]) -> None:
    """Make these the study's hints."""
    with log.transaction() as tables:
        if [list(hint) for hint in hints] == (tables.setting("hints") or []):
            return
    with log.transaction(write=True) as tables:
        tables.update(hints=hints)
        tables.save_warm_start(None)


def of(log: TrialLog) -> list[Hint]:
    """A study's hints: those that it was given, and the results that each of its last few changes set aside."""
    with log.transaction() as tables:
        given, times = tables.setting("hints") or (), [change["time"] for change in tables.setting("changes") or ()]
        aside = [each for each in tables.amendments(log.problem) if each.reason == SET_ASIDE] if times else []
    by_change = itertools.groupby(aside, lambda each: bisect.bisect_left(times, each.time) + 1)
    old = [hint_of(f"set aside by change {n}", log.problem, [each.before for each in made]) for n, made in by_change]
    return [*itertools.starmap(Hint, given), *[hint for hint in old if hint.y][-_limits.HINTS :]]


def _has_trials(source: Any) -> bool:
    """Whether it is a study or a result, and not a table that has such columns."""
    return all(hasattr(source, name) for name in ("trials", "problem")) and not sheets.is_dataframe(source)


def _origin(source: Any, number: int) -> tuple[str, Path | None]:
    """What to call a hint, and its file if it has one."""
    if isinstance(source, Hint):
        return source.name, None
    if sheets.is_dataframe(source):
        return f"table {number}", None
    if not sheets.is_file(source) and not _has_trials(source):
        raise TypeError(f"A hint must be a study, a result, a DataFrame or the path of one, not {source!r:.80}.")
    path = Path(source).expanduser() if sheets.is_file(source) else getattr(source, "path", None)
    return path.name if path else f"result {number}", path


def _is_same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def _read(name: str, source: Any, problem: Problem) -> Hint:
    if isinstance(source, Hint):
        return source
    if _has_trials(source):
        return hint_of(name, source.problem, source.trials)
    if not sheets.is_file(source) or not _is_study(path := Path(source).expanduser()):
        return _from_table(name, source, problem)
    with Store(Path(os.path.abspath(path))).transaction() as tables:
        if (header := tables.header()) is None:
            raise ValueError("it is empty.")
        return hint_of(name, own := schema.rebuild(header["problem"]), tables.trials(own))


def _is_study(path: Path) -> bool:
    if not path.is_file():
        raise FileNotFoundError("there is no such file.")
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0" or path.suffix.lower() == ".db"


def _checked(hint: Hint, problem: Problem) -> Hint:
    outputs = [output.name for output in problem.outputs]
    if not hint.y:
        raise ValueError("it has no values.")
    for kind, ours, its in (("input", problem.space.names, hint.x), ("output", outputs, hint.y)):
        if not set(ours) & set(its):
            raise ValueError(f"it has no {kind} in common with the problem: {list(its)!r:.300} against {list(ours)}.")
    return hint


def _from_table(name: str, source: Any, problem: Problem) -> Hint:
    """Read a table as one of the problem, less the inputs that it lacks and with any other choices that it has."""
    sheet, layout, inputs = reading.read_sheet(problem, source), layout_of(problem.space), dict[str, Any]()
    header = [cells.key(text.removeprefix("params_")) for text in sheet.header]
    for key, axis in layout.axes.items():
        if cells.key(key) not in header or not inputs.keys() >= set(layout.conditions.get(key, ())):
            continue
        own = problem.space.parameters[key] if isinstance(problem.space, Space) else Real(axis.first, axis.last)
        if isinstance(own, Choice):
            texts = {
                sheet.text(cell) for cell in sheet.column(header.index(cells.key(key))) if not cells.is_missing(cell)
            }
            own = Choice([*own.values, *sorted(text for text in texts if not _offers(axis, text))], when=own.when)
        inputs[key] = own
    if not inputs:
        raise ValueError(
            f"it has no input in common with the problem: {sheet.header!r:.300} against {list(layout.axes)}."
        )
    like = dataclasses.replace(problem, space=Space(**inputs), linear=())
    try:
        table = reading.read_table(like, source, fidelity=like.top_fidelity)
        decisions = importing.decide(like, table, [], [], charge=False)
    except ValueError as error:
        advice = " So import it into a study of its own, and give that as the hint." * ("mfosemo import" in str(error))
        raise ValueError(str(error).partition(": ")[2] + advice) from None
    return hint_of(name, like, importing.report(like, table, decisions).added)


def _offers(axis: Any, text: str) -> bool:
    with contextlib.suppress(ValueError):
        axis.read("", text)
        return True
    return False
