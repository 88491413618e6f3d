"""One program at one fidelity, and the record of what it is made of."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfosemo_jax._external import placeholders

MadeBy = dict[str, Any]

_LARGE_BYTES = 2**20  # a larger file is read again only if its size or its times have changed


@dataclasses.dataclass(frozen=True)
class Call:
    """How to run one program at one fidelity.

    Attributes:
        command: Empty if the user runs the program.
        variables: The placeholders that the fidelity defines, `fidelity` among them.
        directory: Where it runs, from the problem file's folder.
        templates: The text of each file to write into the trial's folder, by name.
        results: The file in the trial's folder that holds the values, or `None` for standard output.
        files: The digest of each file or folder to copy there, by its path from the problem file's folder.
        watch: The same for those that the program reads where they are, and for each file that the command names.
        timeout: Its own, in place of the run's.
        in_range: Its fidelity is any value of a range.
    """

    command: tuple[str, ...]
    variables: Mapping[str, Any]
    directory: str = "."
    templates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    results: str | None = None
    files: Mapping[str, str] = dataclasses.field(default_factory=dict)
    watch: Mapping[str, str] = dataclasses.field(default_factory=dict)
    timeout: float | None = None
    retry_codes: tuple[int, ...] = ()
    in_range: bool = False

    def texts(self) -> list[tuple[str, str]]:
        """Each text that may hold placeholders, with its key in the problem file."""
        words, decks = self.command, self.templates.values()
        return [*(("command", t) for t in words), *(("templates", t) for t in decks), ("directory", self.directory)]

    def check_unchanged(self, file: Path) -> None:
        """Refuse to go on if a file that decides the results has been edited since the problem `file` was read."""
        for name, known in {**self.files, **self.watch}.items():
            if not (path := file.parent / name).exists() or file_digest(path) != known:
                way = f" If the program itself writes it, give unwatched = [{json.dumps(name)}]."
                advice = way if name in self.watch else ""
                raise ValueError(f"{name} has changed since {file.name} was read. Run again to settle that.{advice}")

    def made_by(self, fixed: Mapping[str, Any] | None = None) -> MadeBy:
        """What decides a result, apart from the design, as JSON.

        The level's settings and the `fixed` values are filled in, so moving a number out of a template changes nothing.
        """
        settings = {} if self.in_range else dict(self.variables)
        fill = functools.partial(placeholders.fill, values={**settings, **(fixed or {})}, partly=True)
        return {
            "command": list(map(fill, self.command)),
            "directory": fill(self.directory),
            "results": self.results,
            "templates": {name: digest(fill(text).replace("\r\n", "\n")) for name, text in self.templates.items()},
            "files": {copied_name(name): value for name, value in self.files.items()},
            "watch": dict(self.watch),
            "settings": settings,
        }

    def changes(self, old: MadeBy | None, was: Mapping[str, Any]) -> list[str]:
        """How it differs from what made earlier results, in words. `was` holds the inputs that did not exist then."""
        new = self.made_by(was)
        if not (old and says_anything(old) and says_anything(new) and list(_differences(old, new))):
            return []
        moved = {key: value for key, value in old["settings"].items() if self.variables.get(key, value) != value}
        level = self.variables["fidelity"]
        settings = [
            f"{key} of the level {level!r} was {value!r} and is now {self.variables[key]!r}"
            for key, value in moved.items()
        ]
        return [*settings, *_differences(old, self.made_by({**was, **moved}))]


def says_anything(made_by: MadeBy) -> bool:
    """Whether a problem file told what makes the results. One for ask and tell may not."""
    return any(made_by[key] for key in ("command", "templates", "files", "watch"))


def copied_name(source: str) -> str:
    """A listed file's name in a trial's folder. One from outside the problem file's folder loses its path."""
    path = Path(source)
    return path.name if path.is_absolute() or ".." in path.parts else path.as_posix()


def digest(content: Any) -> str:
    """A short name for a text, or for anything that JSON holds."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """A short name for the content of a file, or of a folder without the caches that programs leave in it."""
    if path.is_dir():
        inside = (each for each in path.iterdir() if each.name not in ("__pycache__", ".git", ".DS_Store"))
        return digest({each.name: file_digest(each) for each in inside})
    if not path.is_file():
        raise FileNotFoundError(2, "there is no such file", str(path))
    stat = path.stat()
    read = _read_digest if stat.st_size > _LARGE_BYTES else _read_digest.__wrapped__
    return read(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


@functools.lru_cache(maxsize=1024)
def _read_digest(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def _differences(old: MadeBy, new: MadeBy) -> Iterator[str]:
    for key in ("command", "directory", "results"):
        if old[key] != new[key] and (key != "command" or (old[key] and new[key])):
            before, after = (" ".join(made[key]) if key == "command" else made[key] for made in (old, new))
            yield f"{key} was {before!r:.300} and is now {after!r:.300}"
    for key, kind in (("templates", "the template of"), ("files", "the file"), ("watch", "the file")):
        for name in {**old[key], **new[key]}:
            if name in old[key] and name in new[key]:
                if old[key][name] != new[key][name]:
                    yield f"{kind} {name} was edited"
            elif key != "watch":  # beginning to watch a file changes nothing for the program
                yield f"{kind} {name} was {'added' if name in new[key] else 'removed'}"
