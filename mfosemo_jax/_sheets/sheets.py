"""Finds the header and the rows in a file as people really save it, or in a DataFrame."""

import codecs
import contextlib
import csv
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfosemo_jax._sheets import cells, workbooks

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
_HEAD_ROWS = 1000  # how far down a header is looked for
_ENCODING_ADVICE = "Name the encoding with encoding= (--encoding on the command line), or save the file as UTF-8."


Numbered = Iterable[tuple[int, list[Any]]]


class TooLongError(ValueError):
    """A table has more rows than can be used, so the rest of it was not read."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The cells of a table.

    Attributes:
        rows: Where each row is, in words, and its cells: text from a text file, otherwise any object.
        above: The same for the rows above the header.
        delimiter: `None` unless the cells come from a text file.
        origin: The encoding of a text file, or the name of a workbook's sheet.
    """

    header: list[str]
    rows: list[tuple[str, list[Any]]]
    above: list[tuple[str, list[Any]]]
    delimiter: str | None = None
    origin: str = ""

    def column(self, position: int) -> list[Any]:
        """The cells under one header."""
        return [row[position] if position < len(row) else None for _, row in self.rows]

    def text(self, cell: Any) -> str:
        """A cell's text, as it was before it was escaped for a file."""
        text = "" if cell is None else str(cell)
        return text if self.delimiter is None else cells.unescape(text)

    def number_format(self, positions: Iterable[int], decimal: str | None, percent: str | None) -> cells.NumberFormat:
        """How the columns at these positions write their numbers."""
        found = itertools.chain.from_iterable(map(self.column, positions))
        return cells.NumberFormat.infer(found, "." if self.delimiter in (",", None) else None, decimal, percent)

    def check_length(self, row: list[Any], needed: int, even: bool) -> None:
        """A row of the wrong length has shifted or lost cells, unless only optional ones at its end differ."""
        named = max(position for position, name in enumerate(self.header) if name.strip()) + 1
        stray = not all(map(cells.is_blank, row[named:])) or (len(row) > len(self.header) and not even)
        if self.delimiter is not None and (len(row) < needed or stray):
            advice = " Decimal commas need quotes, or semicolons between cells." if len(row) > named else ""
            raise ValueError(f"it has {len(row)} cells and the header has {named}.{advice * (self.delimiter == ',')}")


@dataclasses.dataclass(frozen=True)
class Search:
    """What a table is expected to hold.

    Attributes:
        names: Columns that its header may have. Without any, the header is the first of the widest rows.
        key: What a header and a name must have in common to count as one.
        limit: The most rows to read.
    """

    names: Sequence[str]
    key: Callable[[str], str]
    limit: int

    def header(self, rows: Numbered) -> tuple[int, int]:
        """How many of the names the best row shows, and its number. Of equals, the first with least else wins."""
        wanted, best, width, found = set(map(self.key, self.names)), 0, 0, 0
        for number, row in itertools.islice(rows, _HEAD_ROWS):
            texts = [text for text in _header(row) if text.strip()]
            score = len(wanted.intersection(map(self.key, texts))) if wanted else len(texts)
            if score > best or (score == best and len(texts) < width):
                best, width, found = score, len(texts), number
        return best, found

    def sheet(self, rows: Numbered, header_number: int, delimiter: str | None, origin: str) -> Sheet:
        """Sort the rows into those above the header, the header, and the data."""
        sheet = Sheet([], [], [], delimiter, origin)
        for number, row in rows:
            if number == header_number:
                sheet.header.extend(_header(row))
            elif not all(map(cells.is_blank, row)) and not _repeats(row, sheet.header):
                (sheet.above if number < header_number else sheet.rows).append((f"row {number}", row))
                self.check_count(len(sheet.rows))
        return sheet

    def check_count(self, count: int) -> None:
        """Refuse a table that is too long."""
        if count > self.limit:
            raise TooLongError(f"it has more than {self.limit:,} rows.")


def is_file(table: Any) -> bool:
    """Whether a table is given by its path."""
    return isinstance(table, str | os.PathLike)


def is_dataframe(table: Any) -> bool:
    """Whether a table is a DataFrame, without importing pandas."""
    return hasattr(table, "columns") and hasattr(table, "notna")


def read(table: Any, search: Search, encoding: str | None = None, sheet: str | None = None) -> list[Sheet]:
    """The cells of a DataFrame or a file. There are several readings where a file does not mark its code page."""
    if not is_file(table) and not is_dataframe(table):
        raise TypeError(f"The table must be a pandas DataFrame or the path of a CSV or .xlsx file, not {table!r:.80}.")
    data = Path(table).expanduser().read_bytes() if is_file(table) else b""
    if workbooks.is_workbook(data):
        return [_from_workbook(data, search, sheet)]
    if sheet is not None:
        raise ValueError(f"it is not a workbook, so it has no sheet {sheet!r}.")
    if not is_file(table):
        search.check_count(len(table))
        return [_from_dataframe(table)]
    found, errors = [], []
    for name, text in _decodings(data, encoding):
        try:
            found.append(_from_text(text, search, name))
        except TooLongError:
            raise
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def ambiguous_encoding(where: str, first: str, second: str) -> ValueError:
    """The error for a file whose meaning depends on its code page."""
    return ValueError(f"{where} reads differently in the code pages {first} and {second}. {_ENCODING_ADVICE}")


def _from_dataframe(frame: "pd.DataFrame") -> Sheet:
    """A missing value is `None`. A named index counts as columns, and a header of several levels is joined."""
    labels = [f"row {label!r}" for label in frame.index]
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    table = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [(where, row) for where, row in zip(labels, table, strict=True) if not all(map(cells.is_blank, row))]
    parts = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    return Sheet(["_".join(filter(None, map(str, name))) for name in parts], rows, [])


def _from_workbook(data: bytes, search: Search, chosen: str | None) -> Sheet:
    names = workbooks.sheet_names(data)
    if chosen is not None and chosen not in names:
        raise ValueError(f"the workbook has no sheet {chosen!r}, only {names!r:.500}.")
    headers = {name: search.header(workbooks.rows(data, name)) for name in (names if chosen is None else [chosen])}
    best = max((score for score, _ in headers.values()), default=0)
    if not best:
        raise ValueError(f"no row of the sheets {list(headers)!r:.500} is a header with the columns {search.names}.")
    name, *others = (name for name, (score, _) in headers.items() if score == best)
    if others:
        raise ValueError(
            f"the sheets {name!r} and {others[0]!r} both hold such a table. Name one with sheet= (--sheet on the "
            "command line)."
        )
    return search.sheet(workbooks.rows(data, name), headers[name][1], None, name)


def _decodings(data: bytes, encoding: str | None) -> Iterator[tuple[str, str]]:
    """The text of a file, with its encoding, in each one that is possible."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"SQLite format", b"PAR1", b"\x1f\x8b")):
        raise ValueError("this is not a CSV file or a whole .xlsx workbook. Save the table as one of those.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data.count(0) > len(data) // 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        yield encoding or "utf-8", data.decode(encoding or "utf-8").lstrip("\ufeff")
        return
    except LookupError:
        raise ValueError(f"there is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
    seen = set()
    for name in () if encoding else _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            if (text := data.decode(name)) not in seen:
                seen.add(text)
                yield name, text
    if not seen:
        raise ValueError(f"line {line} is not valid {encoding or 'text'}. {_ENCODING_ADVICE}")


def _from_text(text: str, search: Search, encoding: str) -> Sheet:
    """The header is the row, and the delimiter the one, that show the most of the names."""
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    headers = {delimiter: search.header(_split(text, delimiter, strict=False)) for delimiter in _DELIMITERS}
    if max(headers.values())[0] < 2:  # a title may list the names between spaces too
        headers[" "] = search.header(_split(text, " ", strict=False))
    delimiter = max(headers, key=lambda candidate: headers[candidate][0])
    score, number = headers[delimiter]
    if not text.strip():
        raise ValueError("the file is empty.")
    if not score:
        raise ValueError(f"no row is a header with the columns {search.names}, separated by , ; | tabs or spaces.")
    return search.sheet(_split(text, delimiter, strict=True), number, delimiter, encoding)


def _repeats(row: list[Any], header: list[str]) -> bool:
    """Files that were joined repeat their header."""
    return _header(row[:1]) == header[:1] and _header(row) == header


def _header(row: list[Any]) -> list[str]:
    names = ["" if cell is None else cells.unescape(str(cell)) for cell in row]
    return [re.sub(r"^\ufeff?(#\s+)?", "", name) for name in names[:1]] + names[1:]  # NumPy comments its header out


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Rows, numbered as a spreadsheet numbers them."""
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))
    if delimiter == " ":
        lines = (re.sub(r"^#\s*", "", " ".join(line.split())) + "\n" for line in lines)
    number = 0
    try:
        for number, row in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1):
            yield number, _with_units(row) if delimiter == " " else row
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {number + 1} is not valid CSV; check its quotation marks ({error}).") from None


def _with_units(words: list[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    row: list[str] = []
    for word in words:
        if row and re.fullmatch(r"\([^\d].*\)|\[[^\d].*\]", word) and not cells.numerals(row[-1]):
            row[-1] += f" {word}"
        else:
            row.append(word)
    return row
