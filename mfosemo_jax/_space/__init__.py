"""The design spaces that a user describes.

Each kind of input has a public record and an `Axis` that holds its behaviour. Each kind of space has a `Layout`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mfosemo_jax._space.axis import Axis
from mfosemo_jax._space.box import Box, BoxLayout
from mfosemo_jax._space.candidates import Candidates, TableLayout
from mfosemo_jax._space.choice import Choice, Ordinal
from mfosemo_jax._space.integer import Integer
from mfosemo_jax._space.layout import Layout
from mfosemo_jax._space.linear import Linear
from mfosemo_jax._space.named import NamedLayout, Space
from mfosemo_jax._space.real import Real

__all__ = [
    "Axis",
    "Box",
    "Candidates",
    "Choice",
    "Integer",
    "Layout",
    "Linear",
    "Ordinal",
    "Real",
    "Space",
    "layout_of",
    "nominal",
    "rebuild_space",
]

AnySpace = Box | Space | Candidates


def layout_of(space: AnySpace) -> Layout:
    """The behaviour of a space and, in its `axes`, of each input."""
    return space._layout


def nominal(space: AnySpace) -> AnySpace:
    """The space without its tolerances, on which no compiled program depends."""
    if not isinstance(space, Space) or not layout_of(space).gather("scatter").any():
        return space
    inputs = dict(space.parameters)
    exact = {name: dataclasses.replace(each, tolerance=None) for name, each in inputs.items() if isinstance(each, Real)}
    return Space(**inputs | exact)


def rebuild_space(description: Mapping[str, Any]) -> AnySpace:
    """The inverse of `Layout.describe`."""
    kinds: dict[str, Any] = {"box": BoxLayout, "candidates": TableLayout, "space": NamedLayout}
    return kinds[description["kind"]].rebuild(description)
