"""A trial's folder: what is put there before its program runs, and what the program leaves."""

import contextlib
import itertools
import json
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mfosemo_jax._external import placeholders
from mfosemo_jax._external.calls import Call, copied_name

RECORD, STDOUT, STDERR, EXIT_CODE = OWN_FILES = ("trial.json", "stdout.txt", "stderr.txt", "exit-code.txt")
SCRIPT, PASSED, COPY = "trial.sh", "passed.json", "copy"
_LAST_LINES, _LAST_BYTES = 10, 2**16
_MOST_FILES, _MOST_BYTES = 5000, 2**28  # that are copied for each trial

Record = Mapping[str, Any]


class Step(NamedTuple):
    """One program of a trial: the outputs that it is to give, its command, and the folder that keeps its files.

    Attributes:
        directory: Where it runs.
        home: What a path to the program counts from: the problem file's folder, or the trial's copy of that.
    """

    call: Call
    outputs: list[str]
    command: list[str]
    folder: Path
    directory: Path = Path()
    home: Path = Path()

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
            with contextlib.suppress(OSError), path.open("rb") as log:
                if last := last_lines(log):
                    lines += [f"The last lines of {path.name}:", *(f"  {line}" for line in last)]
        return "\n".join(lines)


def last_lines(log: BinaryIO) -> list[str]:
    """The end of a program's output."""
    log.seek(0)
    encoding = json.detect_encoding(log.read(4))
    log.seek(max(log.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
    return [line[:300] for line in log.read().decode(encoding, "replace").rstrip().splitlines()[-_LAST_LINES:]]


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


def in_copy(step: Step, shared: Path, trials: Path) -> Step:
    """Give a program its own copy of a folder to run in. A path that leaves that folder still leads where it did."""
    (target := step.folder / COPY).mkdir()
    for path in _to_copy(shared, trials):
        if path.is_file():
            shutil.copy2(path, target / path.relative_to(shared))
        elif _is_linked(path):
            (target / path.relative_to(shared)).symlink_to(path, target_is_directory=True)
        else:
            (target / path.relative_to(shared)).mkdir()
    starts = [step.home, *[step.directory] * (len(step.command) - 1)]
    paths = [os.path.abspath(start / word) for start, word in zip(starts, step.command, strict=True)]
    return step._replace(
        command=[path if word.startswith("../") else word for path, word in zip(paths, step.command, strict=True)],
        directory=target / os.path.relpath(step.directory, shared),
        home=target if step.home == shared else step.home,
    )


def drop_unchanged(shared: Path, target: Path) -> None:
    """Leave in a trial's copy only the files that its program wrote."""
    for path in (Path(place, name) for place, _, names in os.walk(target) for name in names):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime_ns == (shared / path.relative_to(target)).stat().st_mtime_ns:
                path.unlink()


def write_script(folder: Path, steps: Sequence[Step]) -> None:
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
        program = str(step.home / step.command[0]) if os.path.dirname(step.command[0]) else step.command[0]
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
    if not found:
        raise ValueError(f"There is no {folder / RECORD}.")
    return found


def _to_copy(shared: Path, trials: Path) -> list[Path]:
    """What a trial copies of a folder that it would share with others: all but studies and their trials.

    A hidden folder and a virtual environment are listed without their content, and are only linked.
    """
    found, size, study = [], 0, trials.name.removesuffix("-trials")
    ours = re.compile(rf".*-trials|mfosemo-result-.*|{re.escape(study)}(-report|(-before-\d+)?\.db(-.*)?)")
    for place, inner, names in os.walk(shared, followlinks=True):
        paths = [Path(place, name) for name in [*inner, *names] if not ours.fullmatch(name)]
        inner[:] = [path.name for path in paths if path.is_dir() and not _is_linked(path)]
        found += [path for path in paths if path.is_dir() or path.is_file()]
        size += sum(path.stat().st_size for path in paths if path.is_file())
        if len(found) > _MOST_FILES or size > _MOST_BYTES:
            raise ValueError(
                f"Trials that run side by side each get a copy of {shared}, but it holds more than {_MOST_FILES:,} "
                f'files or {_MOST_BYTES >> 20} MiB. Give directory = "{{trial_folder}}", and name what the program '
                "reads under files, or by a path from {file_folder}."
            )
    return found


def _is_linked(folder: Path) -> bool:
    return folder.name.startswith(".") or (folder / "pyvenv.cfg").exists()
