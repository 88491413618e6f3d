"""Finds the header and the rows in a CSV file as people really save it, or in a DataFrame."""

import codecs
import csv
import dataclasses
import io
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from mfosemo_jax._campaign.tables import cells

if TYPE_CHECKING:
    import pandas as pd

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950, 850, 437)),
    "mac_roman",
)
_DELIMITERS = ",;\t|"
_ENCODING_ADVICE = "Name the encoding with encoding= (--encoding on the command line), or save the file as UTF-8."


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The cells of a table.

    Attributes:
        rows: Where each row is, in words, and its cells: text from a file, any object from a DataFrame.
        above: The same for the rows above the header.
        delimiter: `None` for a DataFrame.
    """

    header: list[str]
    rows: list[tuple[str, list[Any]]]
    above: list[tuple[str, list[Any]]]
    delimiter: str | None


def from_dataframe(frame: "pd.DataFrame") -> Sheet:
    """The cells of a DataFrame, with `None` for a missing value. A named index counts as columns."""
    labels = [f"row {label!r}" for label in frame.index]
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    table = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [(where, row) for where, row in zip(labels, table, strict=True) if not all(map(is_blank, row))]
    return Sheet([str(name) for name in frame.columns], rows, [], None)


def decodings(data: bytes, encoding: str | None) -> dict[str, str]:
    """The text of a file, by encoding. There are several where the file does not mark its code page."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"SQLite format", b"PAR1", b"\x1f\x8b")):
        raise ValueError("this is a workbook, an archive or a database, not a CSV file. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data.count(0) > len(data) // 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return {encoding or "utf-8": data.decode(encoding or "utf-8").lstrip("\ufeff")}
    except LookupError:
        raise ValueError(f"there is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        failure = error
    texts: dict[str, str] = {}
    for name in () if encoding else _CODE_PAGES:
        try:
            if (text := data.decode(name)) not in texts.values():
                texts[name] = text
        except UnicodeDecodeError:
            continue
    if not texts:
        line = data[: failure.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not valid {encoding or 'text'}. {_ENCODING_ADVICE}")
    return texts


def ambiguous_encoding(where: str, first: str, second: str) -> ValueError:
    """The error for a file whose meaning depends on its code page."""
    return ValueError(f"{where} reads differently in the code pages {first} and {second}. {_ENCODING_ADVICE}")


def from_text(text: str, names: Sequence[str]) -> Sheet:
    """Split CSV text. The header is the row, and the delimiter the one, that show the most of `names`."""
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    wanted = {cells.fold(name) for name in names}
    best, header_number, delimiter = 0, 0, ""
    for candidate in _DELIMITERS:
        for number, row in _split(text, candidate, strict=False):
            score = len(wanted.intersection(map(cells.fold, _header(row))))
            if score > best:
                best, header_number, delimiter = score, number, candidate
            if score == len(wanted) or number > 1000:
                break
    if not best:
        if not text.strip():
            raise ValueError("the file is empty.")
        raise ValueError(f"no row is a header with the columns {list(names)}, separated by , ; | or tabs.")
    sheet = Sheet([], [], [], delimiter)
    for number, row in _split(text, delimiter, strict=True):
        if number == header_number:
            sheet.header.extend(_header(row))
        elif not all(map(is_blank, row)) and _header(row) != sheet.header:  # joined files repeat their header
            (sheet.above if number < header_number else sheet.rows).append((f"row {number}", row))
    return sheet


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _header(row: list[str]) -> list[str]:
    names = [cells.unescape(cell) for cell in row]
    return [re.sub(r"^\ufeff?(#\s+)?", "", name) for name in names[:1]] + names[1:]  # NumPy comments its header out


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Rows, numbered as a spreadsheet numbers them."""
    number = 0
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for number, row in enumerate(reader, 1):
            yield number, row
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {number + 1} is not valid CSV; check its quotation marks ({error}).") from None
