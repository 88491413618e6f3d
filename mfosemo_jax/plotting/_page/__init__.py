"""The report as one HTML page: `record` turns a result into plain data, which the scripts in `assets` draw."""

import html
import json
import math
import os
import string
import uuid
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from mfosemo_jax._checks import require
from mfosemo_jax._results.result import Result
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._page.record import describe

_SCRIPTS = ("common", "charts", "cards", "tables", "front", "parallel", "limits", "curves", "main")


def save_page(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write an interactive report as one HTML file that needs no network, and return its path.

    It needs the `report` extra. An older page is replaced only once the new one is whole.
    """
    require("plotly", "report")
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The page's name must end in .html, not be {target.name!r}.")
    text = render(describe(_common.one_result(result)))
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.html")
    try:
        draft.write_bytes(text.encode(errors="backslashreplace"))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return target


def render(record: Mapping[str, Any]) -> str:
    """The page of a record."""
    assets = resources.files(__name__) / "assets"
    data = json.dumps(_finite(record), separators=(",", ":"), allow_nan=False)
    return string.Template((assets / "page.html").read_text("utf-8")).substitute(
        title=html.escape(record["title"]),
        style=(assets / "page.css").read_text("utf-8"),
        record=data.replace("<", r"\u003c"),  # so that no text can end the element
        plotly=require("plotly.offline", "report").get_plotlyjs(),
        script="\n".join(['"use strict";', *((assets / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)]),
    )


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
