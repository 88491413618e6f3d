"""The design spaces that a user describes.

Each kind of input has a public record and an `Axis` that holds its behaviour. Each space has a `Layout` for the forms
of its designs, and an `Encoding` for the unit cube.
"""

from mfosemo_jax._space.axis import Axis
from mfosemo_jax._space.linear import Linear
from mfosemo_jax._space.spaces import Box, Candidates, Choice, Integer, Ordinal, Real, Space, layout_of

__all__ = ["Axis", "Box", "Candidates", "Choice", "Integer", "Linear", "Ordinal", "Real", "Space", "layout_of"]
