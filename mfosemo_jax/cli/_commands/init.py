"""`mfosemo init`."""

import json
import os
import re
import shutil
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path

from mfosemo_jax.cli._arguments import Commands, add_command


def register(commands: Commands) -> None:
    summary, details = "write an example problem file to start from", "A small simulator is written beside it."
    parser = add_command(commands, "init", _init, summary, details, study=False)
    parser.add_argument("file", metavar="FILE", nargs="?", default="problem.toml", help="default: problem.toml")


def _init(arguments: Namespace) -> int:
    from mfosemo_jax.cli import _wording

    file = Path(arguments.file).expanduser()
    if file.is_dir():
        file /= "problem.toml"
    elif file.suffix.lower() != ".toml":
        file = file.with_name(f"{file.name}.toml")
    solver = file.with_name(re.sub(r"\W", "_", file.stem) + "_solver.py")
    for path in (file, solver):
        if path.exists():
            raise FileExistsError(f"{path} exists and was not overwritten. Name another file: mfosemo init other.toml")
    # Windows has a python3 on its PATH that only opens a shop.
    python = "python3" if os.name != "nt" and shutil.which("python3") else sys.executable
    words = {"PYTHON": json.dumps(python, ensure_ascii=False), "SOLVER": f'"{solver.name}"'}
    words["FILE"] = _wording.path(file.name)
    example = resources.files("mfosemo_jax.cli") / "_example"
    text = re.sub("|".join(words), lambda found: words[found[0]], (example / "problem.toml").read_text("utf-8"))
    file.parent.mkdir(parents=True, exist_ok=True)
    solver.write_text((example / "solver.txt").read_text("utf-8"), "utf-8")
    file.write_text(text, "utf-8")
    print(f"Wrote {_wording.path(file)} and {_wording.path(solver)}. Next: mfosemo check {_wording.path(file)}")
    return 0
