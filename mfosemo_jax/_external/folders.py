"""A trial's folder: what is put there before its program runs, and what the program leaves."""

import contextlib
import itertools
import json
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfosemo_jax._external import placeholders, reading
from mfosemo_jax._external.calls import Call, copied_name

RECORD, STDOUT, STDERR, EXIT_CODE = OWN_FILES = ("trial.json", "stdout.txt", "stderr.txt", "exit-code.txt")
SCRIPT, PASSED = "trial.sh", "passed.json"
_MOST_BYTES = 2**25  # of a longer log, half of this is read from each end
_LAST_LINES = 10


class Step(NamedTuple):
    """One program of a trial: the outputs that it is to give, its command, and the folder that keeps its files."""

    call: Call
    outputs: list[str]
    command: list[str]
    folder: Path
    directory: Path = Path()

    @property
    def source(self) -> Path:
        """The file that holds the values."""
        return self.folder / (self.call.results or STDOUT)

    def ending(self) -> str | None:
        """The exit code, or why there is none. It is empty while the program runs, and `None` if the user ran it."""
        file = self.folder / EXIT_CODE
        return file.read_text(errors="replace").strip() if file.is_file() else None

    def evidence(self) -> str:
        """What a user needs to see why it failed."""
        lines = [f"Command: {shlex.join(self.command)}"] * bool(self.command) + [f"Folder: {self.folder}"]
        for path in dict.fromkeys([self.source, self.folder / STDOUT, self.folder / STDERR]):
            if last := text_of(path).rstrip().splitlines()[-_LAST_LINES:]:
                lines += [f"The last lines of {path.name}:", *(f"  {line[:300]}" for line in last)]
        return "\n".join(lines)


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


def furnish(step: Step, home: Path, known: Mapping[str, Any], record: Mapping[str, Any]) -> None:
    """Copy the listed files from `home`, write the templates over them, and then the record."""
    step.folder.mkdir(exist_ok=True)
    for name in step.call.files:
        (target := step.folder / copied_name(name)).parent.mkdir(parents=True, exist_ok=True)
        if (home / name).is_dir():
            shutil.copytree(home / name, target, dirs_exist_ok=True)
        else:
            shutil.copy(home / name, target)
    for stale in (step.source, step.folder / PASSED):  # a copied folder may hold the results of a run by hand
        stale.unlink(missing_ok=True)
    for name, template in step.call.templates.items():
        (target := step.folder / name).parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        target.write_bytes(placeholders.fill(template, known).encode(errors="surrogateescape"))
    (step.folder / RECORD).write_text(json.dumps(record, indent=2) + "\n")


def write_script(folder: Path, steps: Sequence[Step], home: Path) -> None:
    """Write a shell script that runs the programs, and leaves the same files as a run does."""
    if not (steps := [step for step in steps if step.command]) or (folder / SCRIPT).exists():
        return

    def named(path: Path) -> str:
        inside = path.is_relative_to(folder)
        return shlex.quote(f"./{path.relative_to(folder).as_posix()}" if inside else str(path))

    lines = [
        "#!/bin/sh",
        "# A queue may run a copy of this script from elsewhere.",
        f'here=$(dirname "$0"); [ -f "$here/{SCRIPT}" ] || here={shlex.quote(str(folder))}',
        'cd "$here" || exit',
        "worst=0",
        *(f": > {named(step.folder / EXIT_CODE)}" for step in steps),
    ]
    for step in steps:
        program = str(home / step.command[0]) if os.path.dirname(step.command[0]) else step.command[0]
        command = shlex.join([program, *step.command[1:]])
        out, err, code = (named(step.folder / name) for name in (STDOUT, STDERR, EXIT_CODE))
        lines += [f"rm -f {named(step.source)}"] * (step.call.results not in step.call.templates)
        lines += [
            f"(cd {named(step.directory)} && exec {command}) < /dev/null > {out} 2> {err}",
            f"code=$?; echo $code > {code}; [ $code = 0 ] || worst=$code",
        ]
    (folder / SCRIPT).write_bytes("\n".join([*lines, "exit $worst\n"]).encode(errors="surrogateescape"))
    (folder / SCRIPT).chmod(0o755)


def records(folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    """The folder and the record of each program of a trial."""
    found = []
    for file in [folder / RECORD] if (folder / RECORD).is_file() else sorted(folder.glob(f"command-*/{RECORD}")):
        try:
            record = json.loads(file.read_bytes())
        except ValueError:
            record = None
        kinds = {"x": dict, "fidelity": str | int | float, "command": list}
        if not isinstance(record, dict) or not all(isinstance(record.get(key), kind) for key, kind in kinds.items()):
            raise ValueError(f"{file} is damaged.")
        found.append((file.parent, record))
    return found


def checkpoint(folder: Path, outputs: Sequence[str]) -> Path:
    """Within a trial's folder, that of the program which gave these outputs."""
    with contextlib.suppress(ValueError):
        for place, record in records(folder):
            if set(record.get("outputs", ())) & set(outputs):
                return place
    raise FileNotFoundError(f"There is no {folder / RECORD}.")


def text_of(path: Path) -> str:
    """A program's output, or the two ends of a long one."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        if path.stat().st_size <= _MOST_BYTES:
            return reading.decode(file.read())
        head = file.read(_MOST_BYTES // 2).rpartition(b"\n")[0]
        file.seek(-_MOST_BYTES // 2, os.SEEK_END)
        return reading.decode(head + b"\n...\n" + file.read().partition(b"\n")[2])
