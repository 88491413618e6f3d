"""An `evaluate` that runs programs, with a folder for each trial."""

import dataclasses
import functools
import itertools
import json
import math
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax._external import placeholders
from mfosemo_jax._external.reading import Reading, read_values
from mfosemo_jax._problem import Problem, levels

OWN_FILES = ("trial.json", "stdout.txt", "stderr.txt", "exit-code.txt")
_MOST_BYTES = 2**25  # of a longer log, half of this is read from each end
_LAST_LINES = 10


class ProgramError(RuntimeError):
    """A program did not give every value. `values` holds those that are known all the same, and NaN for the others."""

    def __init__(self, message: str, values: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.values = list(values)


@dataclasses.dataclass(frozen=True)
class Call:
    """How to run one program at one fidelity.

    Attributes:
        variables: The placeholders that the fidelity defines, `fidelity` among them.
        directory: Where it runs, from the problem file's folder.
        templates: The text of each file to write into the trial's folder, by name.
        results: The file in the trial's folder that holds the values, or `None` for standard output.
    """

    command: tuple[str, ...]
    variables: Mapping[str, Any]
    directory: str = "."
    templates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    results: str | None = None


class Execution(NamedTuple):
    """One run of a program: the outputs that it was to give, what was read, and what went wrong, if anything."""

    command: list[str]
    folder: Path
    outputs: list[str]
    readings: dict[str, Reading]
    error: str


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Runs each call that a fidelity vector needs, once, without a shell.

    Attributes:
        file: The problem file's absolute path.
        calls: For each output, the call of each of its fidelities. A range has one, that of its top.
        patterns: Regular expressions for the outputs that have one.
    """

    file: Path
    problem: Problem
    calls: Sequence[Sequence[Call]]
    patterns: Mapping[str, str]

    def __call__(self, x: Any, fidelity: Any) -> list[float]:
        return self._evaluate(0, None, x, fidelity)

    def for_trial(self, trial_id: int, study: Path | None) -> Callable[[Any, Any], list[float]]:
        """The function that `run` calls for this trial."""
        return functools.partial(self._evaluate, trial_id, study)

    def check_programs(self) -> None:
        """Refuse a program that cannot be started, so that no budget goes on finding that out."""
        for call in itertools.chain(*self.calls):
            known = self.placeholders(dict.fromkeys(self.problem.space.names), call, 0, Path())
            if placeholders.used(call.command[0], known) <= {"file_folder", *call.variables}:
                self._program(placeholders.fill(call.command[0], known))

    def inputs(self, x: Any) -> dict[str, Any]:
        """A design by name. A table of candidates has no types, so its whole numbers are written as such."""
        if isinstance(x, Mapping):
            return {name: value.item() if isinstance(value, np.generic) else value for name, value in x.items()}
        numbers = [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in map(float, x)]
        return dict(zip(self.problem.space.names, numbers, strict=True))

    def placeholders(self, inputs: Mapping[str, Any], call: Call, trial_id: int, folder: Path) -> dict[str, Any]:
        """Every value that a command or a template may name."""
        ours = {"trial_id": trial_id, "trial_folder": str(folder), "file_folder": str(self.file.parent)}
        return {**ours, **call.variables, **inputs}

    def execute(self, x: Any, fidelity: Any, folder: Path, trial_id: int = 0) -> list[Execution]:
        """Run the programs in an empty folder. Where there are several, each gets a folder inside it."""
        inputs = self.inputs(x)
        needed = list(map(self._call, range(len(self.calls)), levels.check_fidelity(self.problem, fidelity)))
        distinct = [call for index, call in enumerate(needed) if call and call not in needed[:index]]
        executions = []
        for count, call in enumerate(distinct, 1):
            outputs = [output.name for output, its in zip(self.problem.outputs, needed, strict=True) if its == call]
            place = folder / f"command-{count}" if len(distinct) > 1 else folder
            place.mkdir(exist_ok=True)
            executions.append(self._execute(call, outputs, inputs, trial_id, place))
        return executions

    def _call(self, index: int, number: Any) -> Call | None:
        """What gives an output at a fidelity, unless it is skipped."""
        if self.problem.decoupled and number == levels.SKIP:
            return None
        if self.problem.outputs[index].fidelity_range:
            return dataclasses.replace(self.calls[index][0], variables={"fidelity": number})
        return self.calls[index][number]

    def _printed(self, call: Call) -> list[str]:
        """The outputs that a call gives, wanted or not. A program that prints bare values prints all of these."""
        return [
            output.name
            for index, output in enumerate(self.problem.outputs)
            if call in self.calls[index]
            or (output.fidelity_range and call == self._call(index, call.variables["fidelity"]))
        ]

    def _evaluate(self, trial_id: int, study: Path | None, x: Any, fidelity: Any) -> list[float]:
        if study is None:  # nothing keeps such a run's ids apart from those of another
            (parent := trials_folder(self.file) / "no-study").mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{trial_id}-", dir=parent))
        else:
            folder = empty_folder(trials_folder(study) / str(trial_id))
        executions = self.execute(x, fidelity, folder, trial_id)
        found = {name: reading.value for execution in executions for name, reading in execution.readings.items()}
        y = [math.nan if (value := found.get(output.name)) is None else value for output in self.problem.outputs]
        if errors := [execution.error for execution in executions if execution.error]:
            raise ProgramError("\n\n".join(errors), y)
        return y

    def _execute(
        self, call: Call, outputs: list[str], inputs: dict[str, Any], trial_id: int, folder: Path
    ) -> Execution:
        known = self.placeholders(inputs, call, trial_id, folder)
        command = [placeholders.fill(word, known) for word in call.command]
        for name, template in call.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(placeholders.fill(template, known).encode(errors="surrogateescape"))
        record = {"id": trial_id, "x": inputs, "fidelity": call.variables["fidelity"], "command": command}
        (folder / "trial.json").write_text(json.dumps(record, indent=2) + "\n")
        directory = self.file.parent / placeholders.fill(call.directory, known)
        readings: dict[str, Reading] = {}
        source = folder / (call.results or "stdout.txt")
        if not (fault := self._run(command, directory, folder)):
            printed = read_values(_text(source), self._printed(call), self.patterns)
            readings = {name: reading for name, reading in printed.items() if name in outputs}
            fault = _missing(outputs, readings, call.results) if source.exists() else f"did not write {source}"
        error = f"{command[0]} {fault}.\n{_evidence(command, folder, source)}" if fault else ""
        return Execution(command, folder, outputs, readings, error)

    def _run(self, command: list[str], directory: Path, folder: Path) -> str:
        """Run a command, and say what went wrong. Files take its output: a pipe would wait for its children."""
        with (folder / "stdout.txt").open("wb") as stdout, (folder / "stderr.txt").open("wb") as stderr:
            try:
                arguments = [self._program(command[0]), *command[1:]]
                code = subprocess.call(arguments, cwd=directory, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
            except (OSError, ValueError) as error:
                return f"could not be started: {str(error).rstrip('.')}"
        (folder / "exit-code.txt").write_text(f"{code}\n")
        if code < 0:
            return f"was ended by signal {-code} ({signal.strsignal(-code)})"
        return f"exited with code {code}" if code else ""

    def _program(self, name: str) -> str:
        """A bare name is looked up on the PATH, and a path counts from the problem file, wherever the program runs."""
        beside = self.file.parent / name
        if found := shutil.which(beside if os.path.dirname(name) else name):
            return os.path.abspath(found)
        if not beside.is_file():
            where = f"There is no {beside}" if os.path.dirname(name) else f"There is no {name!r} on the PATH"
            advice = " Give each argument as an item of its own." if " " in name else ""
            raise FileNotFoundError(f"{where}, so the command in {self.file.name} cannot run.{advice}")
        if not os.access(beside, os.X_OK):
            raise PermissionError(
                f"{beside} is not executable. Run chmod +x on it, or name its interpreter first in the command."
            )
        raise FileNotFoundError(
            f"There is no {name!r} on the PATH. For the one beside {self.file.name}, write ./{name}"
        )


def trials_folder(study: Path) -> Path:
    """The folder beside a study that holds its trials' folders."""
    return study.with_name(f"{study.stem}-trials")


def empty_folder(folder: Path) -> Path:
    """Make a folder. An older one is set aside: its files may be wanted, but must not pass for new results."""
    if folder.exists():
        names = (folder.with_name(f"{folder.name}-earlier-{count}") for count in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    folder.mkdir(parents=True)
    return folder


def _text(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        if path.stat().st_size <= _MOST_BYTES:
            data = file.read()
        else:
            head = file.read(_MOST_BYTES // 2).rpartition(b"\n")[0]
            file.seek(-_MOST_BYTES // 2, os.SEEK_END)
            data = head + b"\n...\n" + file.read().partition(b"\n")[2]
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", errors="replace")


def _missing(outputs: list[str], readings: Mapping[str, Reading], results: str | None) -> str:
    faults = [
        f"no number for {name!r} in the line {readings[name].source!r}" if name in readings else f"no {name!r}"
        for name in outputs
        if name not in readings or readings[name].value is None
    ]
    return f"{f'wrote to {results}' if results else 'printed'} {' and '.join(faults)}" if faults else ""


def _evidence(command: list[str], folder: Path, source: Path) -> str:
    lines = [f"Command: {shlex.join(command)}", f"Folder: {folder}"]
    for path in dict.fromkeys([source, folder / "stdout.txt", folder / "stderr.txt"]):
        if last := _text(path).rstrip().splitlines()[-_LAST_LINES:]:
            lines += [f"The last lines of {path.name}:", *(f"  {line[:300]}" for line in last)]
    return "\n".join(lines)
