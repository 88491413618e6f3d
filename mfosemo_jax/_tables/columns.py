"""Decides what each column of a table means to a problem: by its name, up to letter case, spaces and a unit."""

import difflib
import re
from collections.abc import Mapping

from mfosemo_jax import _units
from mfosemo_jax._problem import Problem
from mfosemo_jax._sheets import cells
from mfosemo_jax._sheets.sheets import ENCODING_ADVICE, Sheet
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import fold
from mfosemo_jax._tables import export

_STATISTIC = re.compile(
    r"(?i)\b(?:s\.?[de]|sem|st(?:d|dev|ddev|derr)|dev(?:iation)?|err(?:or)?|var(?:iance)?|sigma|σ|ci|cv|rsd|iqr"
    r"|uncertainty|tol(?:erance)?|max|range|spread)\b|±|\+/-"
)
# What Optuna, Ax and pandas add to a table for themselves.
_BOOKKEEPING = re.compile(
    r"number|datetime(start|complete)|duration|systemattrs(?!constraints).*|reason|earlier"
    r"|trialindex|armname|generation(node|method)|unnamed:\d+"
)


def advice(header: str, meaning: str) -> str:
    """How to state a column's meaning. An empty one ignores the column."""
    return f"columns={{{header!r}: {meaning or None!r}}} (mfosemo import --column {f'{header}={meaning}'!r})"


def _spellings(problem: Problem) -> dict[str, list[str]]:
    """The headers that each column may have, ours first and then those of Optuna and Ax.

    A user attribute of Optuna's may have any name, so it comes last. Its constraints hold at or below zero.
    """
    ours = export.trial_names(problem)
    found = {name: [f"params_{name}"] for name in problem.space.names}
    for index, objective in enumerate(problem.objectives):
        found[objective.name] = [f"values_{objective.name}", f"value_{objective.name}", f"values_{index}"]
        found[objective.name] += ["value"] * (len(problem.objectives) == 1)
    for constraint in problem.constraints:
        alike = (constraint.lower, constraint.upper) == (None, 0)
        found[constraint.name] = [f"system_attrs_constraints:{constraint.name}"] * alike
    for output in problem.outputs:
        found[ours[f"fidelity_{output.name}"]] = [f"{output.name}_fidelity"]
        errors = ("noise", "sem", "se", "stderr", "standard error")
        found[ours[f"noise_{output.name}"]] = [f"{output.name}_{word}" for word in errors]
        found |= {knob: [] for knob, _ in getattr(output.fidelity_grid, "knobs", ()) if knob not in found}
    found |= {ours[name]: [] for name in ("id", "cost", "fidelity")}
    found |= {ours["status"]: ["trial_status"], ours["message"]: ["status_reason", "reason"]}
    return {name: [name, *others, f"user_attrs_{name}"] for name, others in found.items()}


class Columns:
    """The header of one sheet, matched to one problem.

    Attributes:
        names: The name in this problem of each column that is not an input or an output.
        positions: Where each column that was found is, by its proper name.
    """

    def __init__(self, problem: Problem, sheet: Sheet, given: Mapping[str, str | None], units: Mapping[str, str]):
        self.problem, self.sheet, self.names = problem, sheet, export.trial_names(problem)
        self.positions, self._powers = dict[str, int](), dict[str, int]()
        self._free = {position: text for position, text in enumerate(sheet.header) if text.strip()}
        known = _spellings(problem)
        units = {**units, **{self.names[f"noise_{name}"]: unit for name, unit in units.items()}}
        if "params_" in "".join(sheet.header):  # elsewhere a state is no status
            known[self.names["status"]].append("state")
        self._take_given(given, list(known))
        for rank in range(max(map(len, known.values()))):
            self._take_named({name: each[rank] for name, each in known.items() if rank < len(each)}, units)
        self._take_levels()
        self._check_complete()

    @property
    def unknown(self) -> list[str]:
        """The headers that mean nothing here, and are not the bookkeeping of an optimiser."""
        return [text for text in self._free.values() if not _BOOKKEEPING.fullmatch(fold(text))]

    @property
    def absent(self) -> list[str]:
        """The outputs that have no column."""
        return [output.name for output in self.problem.outputs if output.name not in self.positions]

    def power(self, name: str) -> int:
        """The power of ten that takes a column to the right unit. A standard error has its output's, or its own."""
        outputs = {self.names[f"noise_{output.name}"]: output.name for output in self.problem.outputs}
        return self._powers.get(name, self._powers.get(outputs.get(name, name), 0))

    def meanings(self) -> list[tuple[str, str | None]]:
        """Each header with the name that it is read as, or `None` if it is ignored."""
        found = {position: name for name, position in self.positions.items()}
        return [(text, found.get(position)) for position, text in enumerate(self.sheet.header) if text.strip()]

    def _take(self, name: str, position: int) -> None:
        if name in self.positions:
            raise ValueError(f"two columns could be {name!r}. Rename or delete one.")
        self.positions[name] = position
        del self._free[position]

    def _take_given(self, given: Mapping[str, str | None], known: list[str]) -> None:
        for header, name in given.items():
            found = [at for at, text in self._free.items() if text == header]
            if not (found := found or [at for at, text in self._free.items() if fold(text) == fold(header)]):
                raise ValueError(f"there is no column {header!r}. The header has {self.sheet.header!r:.500}.")
            if name and name not in known:
                raise ValueError(f"the column {header!r} cannot be read as {name!r}. Choose from {known!r:.1000}.")
            for position in found:
                self._take(name, position) if name else self._free.pop(position)

    def _take_named(self, wanted: Mapping[str, str], units: Mapping[str, str]) -> None:
        """Match exactly where possible, because `T` and `t` may both be inputs, and then ever more loosely."""
        wanted = {name: header for name, header in wanted.items() if name not in self.positions}
        for same in (str.strip, fold, cells.key):
            left = {name: same(header) for name, header in wanted.items() if name not in self.positions}
            for position, text in list(self._free.items()):
                if len(found := [name for name, header in left.items() if header == same(text)]) > 1:
                    raise ValueError(f"the column {text!r} could be {found[0]!r} or {found[1]!r}. Rename it.")
                if found and (same is not cells.key or self._converts(text, found[0], units)):
                    self._take(found[0], position)
        for position, text in list(self._free.items()):
            for name in (name for name, header in wanted.items() if fold(header) == fold(text)):
                self._take(name, position)

    def _converts(self, header: str, name: str, units: Mapping[str, str]) -> bool:
        """Whether what a header has in brackets is a unit. It must be the name's own, if it has one, up to a prefix."""
        unit, own = cells.split_unit(header)[1], units.get(name, cells.split_unit(name)[1] or None)
        if not unit or (_STATISTIC.search(unit) and unit != own):
            return not unit
        if fold(unit) in {*self._level_names(), "coarse", "fine", "low", "high"} and name in self.absent:
            raise ValueError(
                f"the column {header!r} seems to name a fidelity. Give each evaluation a row of its own, with the "
                f"value under {name!r} and its level under {self.names['fidelity']!r}."
            )
        if (power := 0 if own is None else _units.shift(unit, own)) is None:
            raise ValueError(
                f"the column {header!r} has another unit than {name!r}, which is in {own!r}. Convert it and rename it, "
                f"or if the unit is the same, say so with {advice(header, name)}."
            )
        self._powers[name] = power
        return True

    def _take_levels(self) -> None:
        """A column that holds nothing but the names of the problem's levels is its fidelity, whatever its header."""
        if not any(name.startswith(self.names["fidelity"]) for name in self.positions):
            for position in list(self._free):
                found = {fold(str(cell)) for cell in self.sheet.column(position) if not cells.is_missing(cell)}
                if found <= self._level_names() and not all(map(cells.numerals, found)):
                    self._take(self.names["fidelity"], position)

    def _level_names(self) -> set[str]:
        return {fold(name) for output in self.problem.outputs for name in output.levels or ()}

    def _check_complete(self) -> None:
        layout, header = layout_of(self.problem.space), [name for name in self.sheet.header if name.strip()]
        missing = [name for name in layout.axes if name not in self.positions]
        for name, text in ((name, text) for name in [*missing, *self.absent] for text in self.unknown):
            near = difflib.SequenceMatcher(None, cells.key(text), cells.key(name)).ratio() >= 0.8
            if near or re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text, re.IGNORECASE):
                raise ValueError(
                    f"there is no column {name!r}, but there is {text!r}. If that holds {name!r} itself, rename it or "
                    f"give {advice(text, name)}. If not, give {advice(text, '')}."
                )
        self._check_numbered()
        has = f"The header has {header!r:.500}.{f' {ENCODING_ADVICE}' * (not ''.join(header).isascii())}"
        needed = [name for name in missing if name not in layout.conditions]
        if needed and self.names["id"] not in self.positions:
            raise ValueError(f"there is no column for the input {needed[0]!r}. {has}")
        if len(self.absent) == len(self.problem.outputs):
            raise ValueError(f"there is no column for any of the outputs {self.absent}. {has}")
        if set(export.front_names(self.problem).values()) <= set(self.unknown):
            raise ValueError("this is a predicted front, not measurements. Export the trials instead.")

    def _check_numbered(self) -> None:
        """Optuna numbers its objectives, so there must be as many as ours, and no attribute may show another order."""
        objectives, header = [objective.name for objective in self.problem.objectives], self.sheet.header
        numbered = {at: self.sheet.column(at) for at, text in enumerate(header) if re.fullmatch(r"value(s_\d+)?", text)}
        read = {name for name in objectives if self.positions.get(name) in numbered}
        swapped = any(
            column == self.sheet.column(header.index(f"user_attrs_{name}")) != numbered[self.positions[name]]
            for name in read
            if f"user_attrs_{name}" in header
            for column in numbered.values()
        )
        if swapped or (numbered and (read or self.absent) and not len(read) == len(numbered) == len(objectives)):
            found = [header[at] for at in numbered]
            raise ValueError(
                f"the columns {found} are not one for each of the objectives {objectives}, in that order. Say what "
                f"each is, as with {advice(found[0], objectives[-1])}."
            )
