"""An `evaluate` that runs programs, with a folder for each trial."""

import dataclasses
import functools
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
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax._external import calls, ending, folders, habits, placeholders
from mfosemo_jax._external.calls import Call
from mfosemo_jax._external.errors import ChangedError, ProgramError, TransientError
from mfosemo_jax._external.findings import Reading, Rule, faults
from mfosemo_jax._external.folders import Step
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.resuming import resumable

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
    """

    file: Path
    problem: Problem
    calls: Sequence[Sequence[Call]]
    rules: Mapping[str, Rule]
    was: Mapping[str, Any]
    timeout: float | None = None
    grace: float = ending.GRACE
    mark: str | None = None

    def __call__(self, x: Any, fidelity: Any, *, earlier: Any = None) -> Any:
        return self._evaluate(0, None, x, fidelity, earlier=earlier)

    def for_trial(self, trial_id: int, study: Path | None) -> Callable[..., Any]:
        """The function that `run` calls for this trial."""
        return functools.partial(self._evaluate, trial_id, study)

    def check_programs(self) -> None:
        """Refuse a program that cannot be started, so that no budget goes on finding that out."""
        for call in itertools.chain(*self.calls):
            known = self.placeholders(dict.fromkeys(self.problem.space.names), call, 0, Path())
            if {name for name, _ in placeholders.used(call.command[0], known)} <= {"file_folder", *call.variables}:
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

    def prepare(self, x: Any, fidelity: Any, folder: Path, trial_id: int = 0, earlier: int | None = None) -> list[Step]:
        """Fill an empty folder. Where there are several programs, each gets a folder inside it.

        If the trial continues an `earlier` one whose folder is gone, that is a `FileNotFoundError`.
        """
        continued = [
            output.name for output, flag in zip(self.problem.outputs, resumable(self.problem), strict=True) if flag
        ]
        inputs, needed, steps = self.inputs(x), self.needed(fidelity), []
        for count, (call, outputs) in enumerate(needed, 1):
            self._check_unchanged(call)
            place = folder / f"command-{count}" if len(needed) > 1 else folder
            known = self.placeholders(inputs, call, trial_id, place)
            if earlier is not None and set(outputs) & set(continued):
                before = folder.with_name(f"{earlier}{folder.name.removeprefix(str(trial_id))}")
                known["earlier_folder"] = str(folders.checkpoint(before, outputs))
            command = [placeholders.fill(word, known) for word in call.command]
            step = Step(call, outputs, command, place, self.file.parent / placeholders.fill(call.directory, known))
            record = {"id": trial_id, "x": inputs, "fidelity": call.variables["fidelity"], "command": command}
            record |= {} if earlier is None else {"earlier": earlier}
            folders.furnish(step, self.file.parent, known, record | {"outputs": outputs, "made_by": call.made_by()})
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
        elif code:
            named = -code in signal.valid_signals()
            fault = (
                f"was ended by signal {-code} ({signal.strsignal(-code)})." if named else f"exited with code {code}."
            )
        elif not step.source.exists():
            fault = f"did not write {step.source}."
        else:
            text, program = folders.text_of(step.source), calls.digest(step.call.made_by())
            printed = habits.read(text, self._printed(step.call), self.rules, trials, program, learn=learn)
            readings = {name: printed[name] for name in step.outputs if name in printed}
            if lacking := faults(step.outputs, readings):
                fault = f"{f'wrote to {step.call.results}' if step.call.results else 'printed'} {lacking}"
        error = f"{step.command[0] if step.command else 'The program'} {fault}\n{step.evidence()}" if fault else ""
        return Execution(step, readings, error, code in step.call.retry_codes)

    def outcome(self, executions: Sequence[Execution]) -> tuple[list[float], str]:
        """A value for each output, with NaN where there is none, and what went wrong."""
        found = {name: read.value for execution in executions for name, read in execution.readings.items()}
        y = [math.nan if (value := found.get(output.name)) is None else value for output in self.problem.outputs]
        return y, "\n\n".join(execution.error for execution in executions if execution.error)

    def passed(self, steps: Sequence[Step]) -> dict[Any, dict[str, Any]]:
        """The values that the programs of a resumable problem wrote down on their way, by fidelity and name."""
        found: dict[Any, dict[str, Any]] = {}
        for step in steps if any(resumable(self.problem)) else ():
            if not (file := step.folder / folders.PASSED).is_file():
                continue
            output = next(output for output in self.problem.outputs if output.name in step.outputs)
            try:
                for text, given in json.loads(folders.text_of(file)).items():
                    own = {name: float(given[name]) for name in step.outputs if name in given.keys()}  # noqa: SIM118
                    found.setdefault(levels.read_level(output, text), {}).update(own)
            except (ValueError, TypeError, AttributeError) as error:
                logger.warning('%s is ignored. Write it as {"FIDELITY": {"OUTPUT": VALUE}}: %s', file, error)
        return found

    def call(self, index: int, number: Any) -> Call | None:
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
            or (output.fidelity_range and call == self.call(index, call.variables["fidelity"]))
        ]

    def _check_unchanged(self, call: Call) -> None:
        for name, digest in {**call.files, **call.watch}.items():
            if not (path := self.file.parent / name).exists() or calls.file_digest(path) != digest:
                raise ChangedError(f"{name} has changed since {self.file.name} was read. Run again to settle that.")

    def _evaluate(self, trial_id: int, study: Path | None, x: Any, fidelity: Any, *, earlier: Any = None) -> Any:
        trials, executions = folders.trials_folder(study or self.file), []
        try:
            if study is None:  # the mark keeps such a run's ids apart from those of another
                trials /= "no-study"
            name = str(trial_id) if study else f"{trial_id}-{(self.mark or ending.new_mark())[-12:]}"
            steps = self.prepare(x, fidelity, folders.empty_folder(trials / name), trial_id, earlier and earlier.id)
        except OSError as error:  # such as a full disk
            if earlier is not None and isinstance(error, FileNotFoundError):
                raise
            raise TransientError(f"The trial's folder could not be written: {error}") from None
        left = self.timeout or math.inf
        for step in steps:
            start = time.monotonic()
            self.run(step, step.call.timeout or left)
            left -= 0 if step.call.timeout else time.monotonic() - start
            executions.append(self.collect(step, trials))
            if executions[-1].transient:
                raise TransientError(executions[-1].error)
            if earlier is not None and step.ending() == _NO_INPUT:
                raise FileNotFoundError(executions[-1].error)
        y, error_text = self.outcome(executions)
        if error_text:
            raise ProgramError(error_text, y)
        return (y, passed) if (passed := self.passed(steps)) else y

    def _run(self, step: Step, seconds: float) -> int | str | None:
        """The exit code, why it did not start, or `None` at the time-out.

        Files take its output, because a pipe would wait for its children. In a session of its own, it hears of a
        closed terminal by our TERM, like of any other end.
        """
        mark = ending.new_mark()
        with (step.folder / folders.STDOUT).open("wb") as out, (step.folder / folders.STDERR).open("wb") as err:
            try:
                process = subprocess.Popen(
                    [self._program(step.command[0]), *step.command[1:]],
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
