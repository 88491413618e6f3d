"""The public names and signatures are frozen. Additions go into tests/data/public_api.txt; nothing leaves it."""

import argparse
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import mfosemo_jax as mf
from mfosemo_jax.cli import _parser as parser

FROZEN = Path(__file__).parent / "data" / "public_api.txt"


def is_function(value):
    return inspect.isfunction(inspect.unwrap(value))


def signature(function):
    found = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    text = str(inspect.Signature([parameter for parameter in parameters if parameter.name != "self"]))
    return re.sub(r"<function .*?>", "...", text)


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        made_by_the_library = value in (mf.Optimizer, mf.Result, mf.SweepResult)
        yield name if made_by_the_library else name + signature(value)
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*vars(value), *fields} - set(getattr(value, "_fields", ()))):
            if not member.startswith("_"):
                method = getattr(value, member, None)
                yield f"{name}.{member}" + (signature(method) if is_function(method) else "")
    else:
        yield name + (signature(value) if is_function(value) else "")


def command_line():
    commands = next(
        action for action in parser.build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    for name, command in commands.choices.items():
        for action in command._actions:
            yield f"mfosemo {name} {' '.join(action.option_strings) or action.dest}"


def test_the_public_interface_is_the_frozen_one():
    assert [*describe("mf", mf), *command_line()] == FROZEN.read_text().splitlines()


def test_the_api_page_names_everything_at_the_top_level():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [name for name in mf.__all__ if f"`{name}" not in page and f"`mf.{name}" not in page] == []
