"""An `evaluate` that runs programs, with a folder for each trial."""

import contextlib
import dataclasses
import itertools
import json
import logging
import math
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax._external import calls, ending, folders, placeholders, reading
from mfosemo_jax._external.calls import Call
from mfosemo_jax._external.folders import Record, Step
from mfosemo_jax._external.outcome import Outcome, TransientError
from mfosemo_jax._external.reading import Reading, Rule
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._trials.trial import Trial

_NO_INPUT = "66"  # the exit code of a program that does not find its checkpoint: EX_NOINPUT
logger = logging.getLogger("mfosemo_jax")


class Execution(NamedTuple):
    """What was read of one program, and what went wrong, if anything. `transient` if that is not the design's fault."""

    step: Step
    readings: dict[str, Reading]
    error: str
    transient: bool = False


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Runs each call that a fidelity vector needs, once, without a shell.

    Attributes:
        file: The problem file's absolute path.
        calls: For each output, the call of each of its fidelities. A range has one, that of its top.
        rules: How each output is read.
        was: The value that an input had before it became one.
        timeout: The run's, which the programs that have none of their own share.
        mark: The run's, which its programs get. See `ending`.
        owner: The study's mark, which its trials' folders get.
        apart: Trials may run side by side, so no two may share a directory.
    """

    file: Path
    problem: Problem
    calls: Sequence[Sequence[Call]]
    rules: Mapping[str, Rule]
    was: Mapping[str, Any]
    timeout: float | None = None
    grace: float = ending.GRACE
    mark: str | None = None
    owner: str | None = None
    apart: bool = False

    def __call__(self, x: Any, fidelity: Any, *, earlier: Any = None) -> Any:
        outcome = self.evaluate(0, None, x, fidelity, earlier=earlier)
        if outcome.error:
            kind = TransientError if outcome.retry else FileNotFoundError if outcome.gone else RuntimeError
            raise kind(outcome.error)
        return (outcome.value, outcome.passed) if outcome.passed else outcome.value

    def evaluate(self, trial_id: int, study: Path | None, x: Any, fidelity: Any, *, earlier: Any = None) -> Outcome:
        """Write a trial's folder, run its programs, and read what they leave."""
        trials, executions = folders.trials_folder(study or self.file), list[Execution]()
        if study is None:  # the mark keeps such a run's ids apart from those of another
            trials /= "no-study"
        name = str(trial_id) if study else f"{trial_id}-{(self.mark or ending.new_mark())[-12:]}"
        try:
            steps = self.prepare(x, fidelity, folders.empty_folder(trials / name), trial_id, earlier)
        except LookupError as error:
            return Outcome(error=str(error), gone=True)
        except ValueError as error:
            return Outcome(error=str(error), halt=True)
        except OSError as error:  # such as a full disk
            return Outcome(error=f"The trial's folder could not be written: {error}", retry=True)
        left = self.timeout or math.inf
        for step in steps:
            start = time.monotonic()
            self.run(step, step.call.timeout or left)
            left -= 0 if step.call.timeout else time.monotonic() - start
            executions.append(self.collect(step, trials))
            if shared := self._shared(step.call):
                folders.drop_unchanged(shared, step.folder / folders.COPY)
            if executions[-1].transient or (earlier is not None and step.ending() == _NO_INPUT):
                break
        return self.outcome(executions, earlier is not None)

    def check_programs(self) -> None:
        """Refuse a program that cannot be started, so that no budget goes on finding that out."""
        for call in itertools.chain(*self.calls):
            known = self.placeholders(dict.fromkeys(self.problem.space.names), call, 0, Path())
            if {name for name, _ in placeholders.used(call.command[0], known)} <= {"file_folder", *call.variables}:
                self._program(placeholders.fill(call.command[0], known), self.file.parent)

    def check_record(self, place: Path, record: Record, trial: Trial, name: str) -> None:
        """Refuse the folder of an output's program unless it has a trial's design and fidelity, and its study's mark.

        A folder from before there were marks has none, and a level may have been renamed since it was written.
        """
        inputs = self.inputs(trial.x)
        if other := [key for key, value in record["x"].items() if inputs.get(key, value) != value]:
            there, here = record["x"][other[0]], inputs[other[0]]
            raise ValueError(f"{place} is of another design: {other[0]} is {there!r} there, and {here!r} in the trial.")
        at = [output.name for output in self.problem.outputs].index(name)
        ran = wanted = levels.check_fidelity(self.problem, trial.fidelity)[at]
        with contextlib.suppress(ValueError):
            ran = levels.level_number(self.problem.outputs[at], record["fidelity"])
        if ran != wanted:
            raise ValueError(f"{place} is of the fidelity {record['fidelity']!r}, which is not the trial's.")
        if record.get("study", self.owner) != self.owner:
            raise ValueError(f"{place} was written for another study.")

    def inputs(self, x: Any) -> dict[str, Any]:
        """A design by name. A table of candidates has no types, so its whole numbers are written as such."""
        if isinstance(x, Mapping):
            return {name: value.item() if isinstance(value, np.generic) else value for name, value in x.items()}
        numbers = [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in map(float, x)]
        return dict(zip(self.problem.space.names, numbers, strict=True))

    def placeholders(self, inputs: Mapping[str, Any], call: Call, trial_id: int, folder: Path) -> dict[str, Any]:
        """Every value that a command or a template may name."""
        ours = {"trial_id": trial_id, "trial_folder": str(folder), "file_folder": str(self.file.parent)}
        ours |= {"earlier_folder": ""} if any(resumable(self.problem)) else {}
        return {**ours, **call.variables, **inputs}

    def needed(self, fidelity: Any) -> list[tuple[Call, list[str]]]:
        """The distinct calls of a fidelity vector, each with the outputs that are wanted of it."""
        each = list(map(self.call, range(len(self.calls)), levels.check_fidelity(self.problem, fidelity)))
        return [
            (call, [output.name for output, its in zip(self.problem.outputs, each, strict=True) if its == call])
            for index, call in enumerate(each)
            if call and call not in each[:index]
        ]

    def prepare(self, x: Any, fidelity: Any, folder: Path, trial_id: int = 0, earlier: Any = None) -> list[Step]:
        """Fill an empty folder. Where there are several programs, each gets a folder inside it.

        If the trial continues an `earlier` one whose folder is gone, that is a `LookupError`.
        """
        continued = {output.name for output in itertools.compress(self.problem.outputs, resumable(self.problem))}
        inputs, needed, steps = self.inputs(x), self.needed(fidelity), []
        for count, (call, outputs) in enumerate(needed, 1):
            call.check_unchanged(self.file)
            place = folder / f"command-{count}" if len(needed) > 1 else folder
            place.mkdir(exist_ok=True)
            known = self.placeholders(inputs, call, trial_id, place)
            if earlier is not None and continued.intersection(outputs):
                before = folder.with_name(f"{earlier.id}{folder.name.removeprefix(str(trial_id))}")
                known["earlier_folder"] = str(self._checkpoint(before, earlier, outputs))
            command = [placeholders.fill(word, known) for word in call.command]
            directory = self.file.parent / placeholders.fill(call.directory, known)
            step = Step(call, outputs, command, place, directory, self.file.parent)
            if shared := self._shared(call):
                step = folders.in_copy(step, shared, folder.parent)
            record = {"id": trial_id, "x": inputs, "fidelity": call.variables["fidelity"], "command": command}
            record |= {"earlier": earlier and earlier.id, "study": self.owner, "outputs": outputs}
            folders.furnish(step, self.file.parent, known, record | {"made_by": call.made_by()})
            steps.append(step)
        return steps

    def run(self, step: Step, seconds: float) -> None:
        """Run a program for at most this long, and write down how it ended."""
        (step.folder / folders.EXIT_CODE).touch()
        if (said := self._run(step, seconds)) is None:
            said = f"timed out after {step.call.timeout or self.timeout:g} s"
        (step.folder / folders.EXIT_CODE).write_text(f"{said}\n", errors="replace")

    def collect(self, step: Step, trials: Path, *, learn: bool = True) -> Execution:
        """Read what a program that has ended left in its folder. `trials` holds the folders of all trials."""
        readings, fault, said = {}, "", step.ending() or "0"
        code = int(said) if re.fullmatch(r"-?[0-9]{1,10}", said) else None
        if code is None:
            fault = f"{said}."
        elif -code in signal.valid_signals():
            fault = f"was ended by signal {-code} ({signal.strsignal(-code)})."
        elif code:
            fault = f"exited with code {code}."
        elif not step.source.exists():
            fault = f"did not write {step.source}."
        else:
            with step.source.open("rb") as log:
                printed = reading.read_values(log, self._printed(step.call), self.rules)
            readings = {name: printed[name] for name in step.outputs if name in printed}
            readings = reading.as_before(readings, trials, calls.digest(step.call.made_by()), learn=learn)
            if lacking := reading.faults(step.outputs, readings):
                fault = f"{f'wrote to {step.call.results}' if step.call.results else 'printed'} {lacking}"
        error = f"{step.command[0] if step.command else 'The program'} {fault}\n{step.evidence()}" if fault else ""
        return Execution(step, readings, error, code in step.call.retry_codes)

    def outcome(self, executions: Sequence[Execution], continues: bool) -> Outcome:
        """What a trial's programs come to, whoever ran them. It has NaN for each output that they did not give."""
        found = {name: read.value for execution in executions for name, read in execution.readings.items()}
        y = [math.nan if (value := found.get(output.name)) is None else value for output in self.problem.outputs]
        steps, error = [each.step for each in executions], "\n\n".join(each.error for each in executions if each.error)
        if any(each.transient for each in executions):
            return Outcome(error=error, retry=True)
        if continues and any(step.ending() == _NO_INPUT for step in steps):
            return Outcome(error=error, gone=True)
        return Outcome(y, error, passed=self._passed(steps) or None)

    def call(self, index: int, number: Any) -> Call | None:
        """What gives an output at a fidelity, unless it is skipped."""
        if self.problem.decoupled and number == levels.SKIP:
            return None
        if self.problem.outputs[index].fidelity_range:
            return dataclasses.replace(self.calls[index][0], variables={"fidelity": number})
        return self.calls[index][number]

    def _passed(self, steps: Sequence[Step]) -> dict[Any, dict[str, Any]]:
        """The values that the programs of a resumable problem wrote down on their way, by fidelity and name."""
        found: dict[Any, dict[str, Any]] = {}
        for step in steps if any(resumable(self.problem)) else ():
            if not (file := step.folder / folders.PASSED).is_file():
                continue
            output = next(output for output in self.problem.outputs if output.name in step.outputs)
            try:
                for text, given in json.loads(file.read_bytes()).items():
                    own = {name: float(given[name]) for name in step.outputs if name in given.keys()}  # noqa: SIM118
                    found.setdefault(levels.read_level(output, text), {}).update(own)
            except (ValueError, TypeError, AttributeError) as error:
                logger.warning('%s is ignored. Write it as {"FIDELITY": {"OUTPUT": VALUE}}: %s', file, error)
        return found

    def _printed(self, call: Call) -> list[str]:
        """The outputs that a call gives, wanted or not. A program that prints bare values prints all of these."""
        return [
            output.name
            for index, output in enumerate(self.problem.outputs)
            if call in self.calls[index]
            or (output.fidelity_range and call == self.call(index, call.variables["fidelity"]))
        ]

    def _checkpoint(self, folder: Path, earlier: Trial, outputs: Sequence[str]) -> Path:
        """Within an earlier trial's folder, that of the program which gave these outputs."""
        try:
            for place, record in folders.records(folder):
                for name in set(record.get("outputs", ())) & set(outputs):
                    self.check_record(place, record, earlier, name)
                    return place
        except ValueError as error:
            raise LookupError(str(error)) from None
        raise LookupError(f"{folder} is of another program.")

    def _shared(self, call: Call) -> Path | None:
        """The folder that trials would share if each had no copy of it: the problem file's, or one outside that."""
        known = {"file_folder": self.file.parent, **call.variables}
        own = any(name not in known for name, _ in placeholders.used(call.directory, known))  # it differs by trial
        if own or not (self.apart and call.command):
            return None
        directory = Path(os.path.abspath(self.file.parent / placeholders.fill(call.directory, known)))
        return self.file.parent if directory.is_relative_to(self.file.parent) else directory

    def _run(self, step: Step, seconds: float) -> int | str | None:
        """The exit code, why it did not start, or `None` at the time-out.

        Files take its output, because a pipe would wait for its children. In a session of its own, it hears of a
        closed terminal by our TERM, like of any other end.
        """
        mark = ending.new_mark()
        with (step.folder / folders.STDOUT).open("wb") as out, (step.folder / folders.STDERR).open("wb") as err:
            try:
                process = subprocess.Popen(
                    [self._program(step.command[0], step.home), *step.command[1:]],
                    cwd=step.directory,
                    env={**os.environ, mark: "1", self.mark or mark: "1"},
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                return f"could not be started: {str(error).rstrip('.')}"
        try:
            return process.wait(None if seconds == math.inf else seconds)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.returncode is None:
                ending.end([mark], self.grace, [process.pid])
                process.poll()

    def _program(self, name: str, home: Path) -> str:
        """A bare name is looked up on the PATH, and a path counts from the problem file, wherever the program runs."""
        beside = home / name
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
