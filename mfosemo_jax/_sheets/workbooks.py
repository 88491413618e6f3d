"""Excel workbooks, through the optional openpyxl."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mfosemo_jax._checks import require
from mfosemo_jax._sheets import cells


class UncalculatedFormula:
    """A formula whose value the file lacks. Reading it as a number fails with this explanation."""

    def __repr__(self) -> str:
        return "a formula without a saved value (open the workbook in a spreadsheet, and save it)"


def is_workbook(data: bytes) -> bool:
    """Whether a file is in the format of .xlsx, whatever it is called."""
    return data.startswith(b"PK\3\4") and b"xl/workbook" in data


def sheet_names(data: bytes) -> list[str]:
    """The names of a workbook's sheets."""
    with _opened(data, values=True) as book:
        return [sheet.title for sheet in book.worksheets]


def rows(data: bytes, name: str) -> Iterator[tuple[int, list[Any]]]:
    """A sheet's rows with their numbers. They are read as they are needed."""
    with _opened(data, values=True) as values, _opened(data, values=False) as formulas:
        for book in (values, formulas):
            book[name].reset_dimensions()  # some programs state a wrong size
        for number, (shown, typed) in enumerate(zip(values[name].rows, formulas[name].rows, strict=True), 1):
            yield number, list(map(_content, shown, typed))


def to_bytes(table: Iterable[Sequence[Any]]) -> bytes:
    """A workbook of one sheet, whose first row is a header. Numbers are exact, and text is never a formula."""
    openpyxl = require("openpyxl", "xlsx")
    book = openpyxl.Workbook()
    sheet = book.active
    for number, row in enumerate(table, 1):
        for position, value in enumerate(row, 1):
            if value is None:
                continue
            cell = sheet.cell(number, position)
            if isinstance(value, bool):
                cell.value = value
            elif isinstance(value, int | float) and math.isfinite(value):
                cell.value, cell.data_type = repr(value), "n"  # openpyxl's own digits lose the last of a float
            else:
                cell.value, cell.data_type = cells.escape_controls(str(value), also="\r"), "s"
                cell.quotePrefix = cells.escape(str(value)).startswith("'")  # it stays text when it is edited
            if number == 1:
                sheet.column_dimensions[cell.column_letter].width = min(40, max(12, len(str(value)) + 2))
    sheet.freeze_panes = "A2"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


@contextlib.contextmanager
def _opened(data: bytes, *, values: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        with contextlib.closing(book):
            yield book
    except Exception as error:  # the archive, its XML and openpyxl each have errors of their own
        raise ValueError(f"the workbook is damaged ({type(error).__name__}: {error!s:.200}).") from None


def _content(shown: Any, typed: Any) -> Any:
    value = shown.value
    if value is None:
        return UncalculatedFormula() if typed.data_type == "f" and shown.data_type == "n" else None
    if isinstance(value, str):
        return cells.unescape_controls(value)
    # The sheet shows 6.9% and holds 0.069, so the user has the same two readings as in a CSV file.
    if shown.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", shown.number_format or ""):
        return f"{100 * value:.15g}%"
    return value
