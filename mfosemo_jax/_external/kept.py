"""Reads a trial's folder after the event, when the problem may no longer be the one that wrote it."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfosemo_jax._external import folders, placeholders
from mfosemo_jax._external.calls import Call
from mfosemo_jax._external.folders import Step
from mfosemo_jax._external.simulator import Execution, Simulator
from mfosemo_jax._problem import SKIP, levels
from mfosemo_jax._space import layout_of

Record = Mapping[str, Any]


def ids(trials: Path) -> list[int]:
    """The ids of the trials that have a folder."""
    names = (path.name for path in trials.iterdir() if path.is_dir()) if trials.is_dir() else ()
    return sorted(int(name) for name in names if re.fullmatch("0|[1-9][0-9]{0,5}", name))


def executions(simulator: Simulator, folder: Path, trials: Path, x: Any, fidelity: Any) -> list[Execution]:
    """What each program in a trial's folder gave. A folder of another design is a `ValueError`."""
    records, inputs, needed, found = _records(folder), simulator.inputs(x), simulator.needed(fidelity), []
    for place, record in records:
        if other := [name for name, value in record["x"].items() if inputs.get(name, value) != value]:
            raise ValueError(
                f"{place} is of another design: {other[0]} is {record['x'][other[0]]!r} there, "
                f"and {inputs[other[0]]!r} in the trial."
            )
        fitting = [each for each in needed if _ran(simulator, place, record, *each, len(records) == len(needed) == 1)]
        for call, outputs in sorted(fitting, key=lambda each: bool(_changes(simulator, record, each[0])))[:1]:
            if _is_another_level(simulator, record["fidelity"], call, outputs[0]):
                raise ValueError(f"{place} is of the fidelity {record['fidelity']!r}, which is not the trial's.")
            found.append(simulator.collect(Step(call, outputs, record["command"], place), trials))
    if not found:
        raise ValueError(f"{folder} is of none of the problem's programs.")
    return found


def has_ended(found: Sequence[Execution]) -> bool:
    """Whether every program left an exit code, and none that asks for another attempt."""
    return all(execution.step.ending() and not execution.transient for execution in found)


def first_outputs(step: Step) -> list[str]:
    """The outputs that were wanted of a program when its folder was written."""
    return _records(step.folder)[0][1].get("outputs", step.outputs)


def asked(simulator: Simulator, folder: Path) -> tuple[Any, tuple[Any, ...], list[str]]:
    """The design and the fidelity of a folder, and how the programs have changed since it was written."""
    problem, records = simulator.problem, _records(folder)
    inputs, layout = {**simulator.was, **records[0][1]["x"]}, layout_of(simulator.problem.space)
    if unknown := [name for name in inputs if name not in layout.axes]:
        raise ValueError(f"{folder} has the input {unknown[0]!r}, which the problem has not.")
    try:
        x = layout.unflatten(layout.checked(inputs))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{folder}: {error} A new input states its earlier value as was = VALUE.") from None
    numbers, changes = {}, []
    for place, record in records:
        for index, output in enumerate(problem.outputs):
            with contextlib.suppress(ValueError):  # it has no such level
                number = levels.level_number(output, record["fidelity"])
                if (call := simulator.call(index, number)) and (
                    problem.coupled or _ran(simulator, place, record, call, [output.name], len(records) == 1)
                ):
                    numbers[output.name] = number
                    changes += _changes(simulator, record, call)
    if not numbers:
        raise ValueError(f"{folder} is of the fidelity {records[0][1]['fidelity']!r}, which the problem has not.")
    others = [SKIP] * len(problem.outputs) if problem.decoupled else problem.top_fidelity
    fidelity = [numbers.get(output.name, other) for output, other in zip(problem.outputs, others, strict=True)]
    return x, levels.check_fidelity(problem, fidelity), changes


def _records(folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    if not (records := folders.records(folder)):
        raise ValueError(f"There is no {folder / folders.RECORD}.")
    return records


def _ran(simulator: Simulator, place: Path, record: Record, call: Call, outputs: list[str], only: bool) -> bool:
    """Whether a record is of a call: by the outputs that it names, or else by its command."""
    if set(record.get("outputs", ())) & set(outputs):
        return True
    if "made_by" in record:
        return not simulator.problem.decoupled and not _changes(simulator, record, call)
    known = simulator.placeholders({**simulator.was, **record["x"]}, call, record.get("id", 0), place)
    return only or record["command"] == [placeholders.fill(word, known, partly=True) for word in call.command]


def _changes(simulator: Simulator, record: Record, call: Call) -> list[str]:
    return call.changes(
        record.get("made_by"), {name: v for name, v in simulator.was.items() if name not in record["x"]}
    )


def _is_another_level(simulator: Simulator, level: Any, call: Call, name: str) -> bool:
    """A level's name may have changed since, and so may its number, so only another one's name is proof."""
    output = next(output for output in simulator.problem.outputs if output.name == name)
    return level != call.variables["fidelity"] and level in (output.levels or ())
