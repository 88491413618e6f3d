"""The public names and signatures are frozen. Additions go into tests/data/public_api.txt; nothing leaves it."""

import argparse
import ast
import dataclasses
import enum
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Protocol

import pytest

import mfosemo_jax as mf
from mfosemo_jax.cli import _parser as parser

FROZEN = Path(__file__).parent / "data" / "public_api.txt"
RELEASED = sorted(FROZEN.parent.glob("public_api-*.txt"))

# A better search may choose other queries, so the defaults of these settings of the search may change.
TUNED = {("mf.Method", "policy"), ("mf.models.Autoregressive", "search_parameters")}


def is_function(value):
    return inspect.isfunction(inspect.unwrap(value))


def signature(function):
    found = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    text = str(inspect.Signature([parameter for parameter in parameters if parameter.name != "self"]))
    text = re.sub(r"<(\w+\.\w+): \d+>", r"\1", text)  # a member of an enumeration
    return re.sub(r"<function .*?>|<factory>", "...", text)


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        made_by_the_library = value in (mf.Optimizer, mf.Result, mf.SweepResult) or Protocol in value.__bases__
        yield name if made_by_the_library or issubclass(value, Exception) else name + signature(value)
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


def interface():
    return [*describe("mf", mf), *command_line()]


def test_the_public_interface_is_the_frozen_one():
    assert interface() == FROZEN.read_text().splitlines()


def parameters(line):
    """Each parameter's position, or `None` if it goes by name only, and its default, or `None` if it needs a value."""
    node = ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args
    defaults = [None] * (len(node.args) - len(node.defaults)) + node.defaults + node.kw_defaults
    positions = [*range(len(node.args)), *[None] * len(node.kwonlyargs)]
    each = zip(node.args + node.kwonlyargs, positions, defaults, strict=True)
    return {arg.arg: (position, default and ast.unparse(default)) for arg, position, default in each}


@pytest.mark.parametrize("release", RELEASED, ids=lambda path: path.stem)
def test_every_call_that_a_release_took_still_works(release):
    present = {line.partition("(")[0]: line for line in interface()}
    for line in release.read_text().splitlines():
        now = present[line.partition("(")[0]]
        if "(" in line:
            old, new = parameters(line), parameters(now)
            for name, (position, default) in old.items():
                same = default in (None, new[name][1]) or ((line.partition("(")[0], name) in TUNED and new[name][1])
                assert position in (None, new[name][0]) and same, now
            assert all(new[name][1] is not None for name in new.keys() - old.keys()), now
            named_tuple = hasattr(pkgutil.resolve_name("mfosemo_jax" + line.partition("(")[0][2:]), "_fields")
            assert not named_tuple or now == line  # users unpack these


def test_the_api_page_names_everything_at_the_top_level():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [name for name in mf.__all__ if f"`{name}" not in page and f"`mf.{name}" not in page] == []
