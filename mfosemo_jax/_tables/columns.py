"""Decides what each column of a table means to a problem."""

import difflib
import re
from collections.abc import Mapping, Sequence

from mfosemo_jax._problem import Problem
from mfosemo_jax._sheets import cells
from mfosemo_jax._sheets.sheets import Sheet
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import fold
from mfosemo_jax._tables import export, vocabulary


def key(header: str) -> str:
    """The loosest form of a header: without its unit, Optuna's prefix, letter case and separators."""
    return re.sub(r"[-.]", "", fold(vocabulary.OPTUNA_PREFIX.sub("", cells.split_unit(header)[0])))


def advice(header: str, meaning: str) -> str:
    """How to state a column's meaning. An empty one ignores the column."""
    return f"columns={{{header!r}: {meaning or None!r}}} (--column {f'{header}={meaning}'!r} on the command line)"


class Columns:
    """The header of one sheet, matched to one problem.

    Attributes:
        names: The name in this problem of each column that is not an input or an output.
        positions: Where each column that was found is, by its proper name.
        absent: The outputs and fidelities that have no column.
    """

    def __init__(self, problem: Problem, sheet: Sheet, given: Mapping[str, str | None]) -> None:
        self._problem, self._sheet = problem, sheet
        self.names = export.trial_names(problem)
        self._reason = self.names.pop("reason")  # ours is never read, and other programs mean a message by it
        self._earlier = self.names.pop("earlier")  # nor is this, since a table brings no checkpoints
        self._outputs = [output.name for output in problem.outputs]
        self._known = [*problem.space.names, *self._outputs, *self.names.values()]
        self.positions: dict[str, int] = {}
        self._free = {position: text for position, text in enumerate(sheet.header) if text.strip()}
        self._take_given(given)
        # Optuna's user attributes may have any name, so they stand only for what has no column of its own.
        slacks, attributes = self._put_aside("slack"), self._put_aside("attribute")
        self._take_by_name()
        self._take_numbered_values(attributes)
        self._take_slacks(slacks, attributes)
        self._free = dict(sorted((self._free | attributes).items()))
        self._take_by_name()
        self._take_synonyms()
        self._free = dict(sorted((self._free | slacks).items()))
        self.absent = [name for name in self._outputs if name not in self.positions]
        self._check_inputs_and_outputs()
        self.absent += self._settle_fidelities()

    @property
    def unknown(self) -> list[str]:
        """The headers that mean nothing here, and are not the bookkeeping of another optimiser."""
        free = [text for text in self._free.values() if text not in (self._reason, self._earlier)]
        return [text for text in free if not vocabulary.BOOKKEEPING.fullmatch(fold(text))]

    def header(self, name: str) -> str:
        """The header under which one of our columns was found."""
        return self._sheet.header[self.positions[self.names[name]]]

    def meanings(self) -> list[tuple[str, str | None]]:
        """Each header with the name that it is read as, or `None` if it is ignored."""
        found = {position: name for name, position in self.positions.items()}
        return [(text, found.get(position)) for position, text in enumerate(self._sheet.header) if text.strip()]

    def _take(self, name: str, position: int) -> None:
        if name in self.positions:
            raise ValueError(f"two columns could be {name!r}. Rename or delete one.")
        self.positions[name] = position
        del self._free[position]

    def _take_given(self, given: Mapping[str, str | None]) -> None:
        for header, name in given.items():
            found = [at for at, text in self._free.items() if text == header]
            found = found or [at for at, text in self._free.items() if fold(text) == fold(header)]
            if not found:
                raise ValueError(f"there is no column {header!r}. The header has {self._sheet.header!r:.500}.")
            if name and name not in self._known:
                raise ValueError(
                    f"the column {header!r} cannot be read as {name!r}. Choose from {self._known!r:.1000}."
                )
            for position in found:
                if name:
                    self._take(name, position)
                else:
                    del self._free[position]

    def _put_aside(self, group: str) -> dict[int, str]:
        """Take out the free columns with one of Optuna's prefixes, unless that is part of a name."""
        prefixes = {
            at: vocabulary.OPTUNA_PREFIX.match(text) for at, text in self._free.items() if text not in self._known
        }
        return {at: self._free.pop(at) for at, prefix in prefixes.items() if prefix and prefix[group]}

    def _take_by_name(self) -> None:
        """Match exactly where possible, because `T` and `t` may both be inputs, and then ever more loosely."""
        stated = set(self.positions)
        for same in (str, str.strip, fold, key):
            left = [name for name in self._known if name not in self.positions]
            for name in left:
                found = [position for position, text in self._free.items() if same(text) == same(name)]
                if found and (rivals := [other for other in left if other != name and same(other) == same(name)]):
                    raise ValueError(
                        f"the column {self._free[found[0]]!r} could be {name!r} or {rivals[0]!r}. Rename it."
                    )
                for position in found:
                    if same is key:
                        self._check_unit(self._free[position], name)
                    self._take(name, position)
        taken = {fold(name): name for name in self.positions if name not in stated}
        for position, text in self._free.items():
            if fold(text) in taken:
                self._take(taken[fold(text)], position)

    def _check_unit(self, header: str, name: str) -> None:
        """What stands in brackets must not be a fidelity, or another unit than the name's own."""
        unit, own = fold(cells.split_unit(header)[1]), fold(cells.split_unit(name)[1])
        if unit and own and unit != own:
            raise ValueError(
                f"the column {header!r} has another unit than {name!r}. Convert it and rename it, or if it is the "
                f"same, say so with {advice(header, name)}."
            )
        words = set(vocabulary.words(cells.split_unit(header)[1]))
        if name in self._outputs and (unit in self._level_names() or words & vocabulary.FIDELITY_SIGNS):
            raise ValueError(
                f"the column {header!r} seems to name a fidelity. Give each evaluation a row of its own, with the "
                f"value under {name!r} and its level under {self.names['fidelity']!r}."
            )

    def _take_synonyms(self) -> None:
        synonyms = {"statusreason": "message", "reason": "message", "state": "status", "trialstatus": "status"}
        for output in self._outputs:
            synonyms[f"{key(output)}±"] = f"noise_{output}"
            synonyms[f"{key(output)}fidelity"] = f"fidelity_{output}"
        for position, text in list(self._free.items()):
            meaning = synonyms.get(key(vocabulary.STANDARD_ERROR.sub("±", text)))
            if meaning is None or self.names[meaning] in self.positions:
                continue
            if meaning != "status" or any(word in vocabulary.STATUSES for word in self._words(position)):
                self._take(self.names[meaning], position)

    def _take_numbered_values(self, attributes: Mapping[int, str]) -> None:
        """Optuna numbers its objectives, unless they were given names. An attribute that repeats one names it."""
        numbered = {
            int(match[1] or 0): position
            for position, text in self._free.items()
            if (match := re.fullmatch(r"value|values([0-9]+)", fold(text)))
        }
        objectives = [objective.name for objective in self._problem.objectives]
        named = {name: at for name in self._outputs for at, text in attributes.items() if key(text) == key(name)}
        if not numbered or self.positions.keys() & set(objectives):
            return
        left = [numbered[index] for index in sorted(numbered)]
        for name, attribute in named.items():
            if same := [at for at in left if self._repeats(at, attribute)]:
                self._take(name, same[0])
                left.remove(same[0])
        wanted = [name for name in objectives if name not in self.positions]
        if len(left) == len(wanted) and sorted(numbered) == list(range(len(numbered))):
            for name, position in zip(wanted, left, strict=True):
                self._take(name, position)
        elif not named.keys() >= set(wanted):
            headers = [self._sheet.header[position] for position in numbered.values()]
            raise ValueError(
                f"the columns {headers} are not one for each of the objectives {objectives}. Say what each is, as "
                f"with {advice(headers[0], objectives[0])}."
            )

    def _repeats(self, position: int, other: int) -> bool:
        """Whether two columns agree in every row that has both."""
        pairs = zip(self._sheet.column(position), self._sheet.column(other), strict=True)
        both = [pair for pair in pairs if not any(map(cells.is_missing, pair))]
        return bool(both) and all(one == two for one, two in both)

    def _take_slacks(self, slacks: dict[int, str], attributes: Mapping[int, str]) -> None:
        """Optuna's constraint holds at or below zero, so it is one of ours only if that has the same bound."""
        for constraint in self._problem.constraints:
            name = constraint.name
            found = [at for at, text in slacks.items() if key(text) == key(name)]
            found = [at for at in found if slacks[at].endswith(f":{name}")] or found
            if not found or name in self.positions:
                continue
            if (constraint.lower, constraint.upper) == (None, 0):
                self._free[found[0]] = slacks.pop(found[0])
                self._take(name, found[0])
            elif key(name) not in map(key, attributes.values()):
                raise ValueError(
                    f"the column {slacks[found[0]]!r} is a constraint of Optuna's, which holds at or below 0, but "
                    f"{name!r} has other bounds. Give it upper=0, or if the column holds {name!r} itself, give "
                    f"{advice(slacks[found[0]], name)}."
                )

    def _check_inputs_and_outputs(self) -> None:
        header, layout = [name for name in self._sheet.header if name.strip()], layout_of(self._problem.space)
        missing = [name for name in layout.axes if name not in self.positions]
        for name in [*missing, *self.absent]:
            for text in self.unknown:
                if _resembles(text, name):
                    raise ValueError(
                        f"there is no column {name!r}, but there is {text!r}. If that is meant, rename it or give "
                        f"{advice(text, name)}. If not, add an empty column {name!r}."
                    )
        needed = [name for name in missing if name not in layout.conditions]
        if needed and self.names["id"] not in self.positions:
            raise ValueError(f"there is no column for the input {needed[0]!r}. The header has {header!r:.500}.")
        if self.absent == self._outputs:
            raise ValueError(
                f"there is no column for any of the outputs {self._outputs}. The header has {header!r:.500}."
            )
        if set(export.front_names(self._problem).values()) <= set(self.unknown):
            raise ValueError("this is a predicted front, not measurements. Export the trials instead.")

    def _settle_fidelities(self) -> list[str]:
        """Find a fidelity column under another name, or refuse what may be one. Returns the columns that lack."""
        shared = self.names["fidelity"]
        outputs = [
            output for output in self._problem.outputs if len(output.costs) > 1 and output.name in self.positions
        ]
        wanted = [self.names[f"fidelity_{output.name}"] for output in outputs]
        lacking = [name for name in wanted if name not in self.positions and shared not in self.positions]
        if not lacking:
            return []
        if lacking != wanted:
            raise ValueError(f"there are fidelity columns for some outputs, but no column {lacking[0]!r}.")
        levels = max(len(output.costs) for output in outputs)
        suspects = [at for at, text in self._free.items() if text in self.unknown and self._may_be_fidelity(at, levels)]
        named = [at for at in suspects if set(self._words(at)) <= self._level_names()]
        if len(named) == 1:
            self._take(shared, named[0])
            return []
        if suspects:
            text = self._free[suspects[0]]
            raise ValueError(
                f"the column {text!r} is not understood, but looks like a fidelity, and without one every value would "
                f"count as the top fidelity. If it is one, give {advice(text, shared)}, or name the columns {lacking}; "
                f"their cells must hold a level's name, its number from 0, or a value of the range. "
                f"If it is not, give {advice(text, '')}."
            )
        return lacking

    def _may_be_fidelity(self, position: int, levels: int) -> bool:
        words, header = self._words(position), self._free[position]
        if not words:
            return False
        if "fidel" in fold(header) or vocabulary.FIDELITY_HEADERS.intersection(vocabulary.words(header)):
            return True
        like_levels = vocabulary.LEVELS | {name for name in self._level_names() if not cells.numerals(name)}
        if 2 * sum(word in like_levels for word in words) >= len(words):
            return True
        if len(set(words)) > 1 and self._in_a_range(words):
            return True
        counts = set(map(str, range(levels))) | self._level_names()
        return 1 < len(set(words)) < len(words) and set(words) <= counts

    def _in_a_range(self, words: list[str]) -> bool:
        """Whether cells repeat numbers that could all be values of a range, its top among them."""
        try:
            numbers = {float(word) for word in words}
        except ValueError:
            return False
        spans = (output.fidelity_range for output in self._problem.outputs if output.fidelity_range)
        return len(numbers) < len(words) and any(s.lower <= min(numbers) and max(numbers) == s.upper for s in spans)

    def _words(self, position: int) -> list[str]:
        """The cells of a column that hold something, folded. A whole number has no decimals."""
        found = (cell for cell in self._sheet.column(position) if not cells.is_missing(cell))
        return [fold(self._sheet.text(cell)).removesuffix(".0") for cell in found]

    def _level_names(self) -> set[str]:
        return {fold(name) for output in self._problem.outputs for name in output.levels or ()}


def expected(problem: Problem, given: Mapping[str, str | None]) -> Sequence[str]:
    """The headers by which a table of this problem is recognised."""
    return [
        *problem.space.names,
        *(output.name for output in problem.outputs),
        export.trial_names(problem)["id"],
        *given,
    ]


def _resembles(header: str, name: str) -> bool:
    """Whether a header looks like a name misspelt, or with something after it."""
    one, two = header.strip().casefold(), name.strip().casefold()
    extended = one.startswith(two) and not one[len(two) :][:1].isalnum()
    return extended or difflib.SequenceMatcher(None, key(header), key(name)).ratio() >= 0.8
