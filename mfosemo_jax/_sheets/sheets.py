"""The header and the rows of a file as people save it, of a workbook, or of a DataFrame."""

import csv
import io
import itertools
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfosemo_jax import _checks
from mfosemo_jax._sheets import cells

_HEAD_ROWS = 1000  # how far down a header is looked for
ENCODING_ADVICE = "If the file is not in Unicode or cp1252, save it as UTF-8 or give encoding= (--encoding)."


class Sheet(NamedTuple):
    """The cells of a table.

    Attributes:
        rows: Where each row is, in words, and its cells: text from a text file, otherwise any object.
        above: The same for the rows above the header.
        delimiter: `None` unless the cells come from a text file.
    """

    header: list[str]
    rows: list[tuple[str, list[Any]]]
    above: Sequence[tuple[str, list[Any]]] = ()
    delimiter: str | None = None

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


class _Uncalculated:
    """A formula whose value the file lacks. Reading it as a number fails with this explanation."""

    def __repr__(self) -> str:
        return "a formula without a saved value (open the workbook in a spreadsheet, and save it)"


def is_file(table: Any) -> bool:
    """Whether a table is given by its path."""
    return isinstance(table, str | os.PathLike)


def is_dataframe(table: Any) -> bool:
    """Whether a table is a DataFrame, without importing pandas."""
    return hasattr(table, "columns") and hasattr(table, "notna")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file in Unicode or, as Excel saves it in the West, in cp1252. Short files reveal no other."""
    from charset_normalizer import from_bytes

    known = [encoding] if encoding else [json.detect_encoding(data).removesuffix("-sig"), "cp1252"]
    if (found := from_bytes(data, cp_isolation=known, threshold=1).best()) is None:
        raise ValueError(f"it is not valid {known[0]}. {ENCODING_ADVICE}")
    return str(found).lstrip("\ufeff")


def read(table: Any, names: Sequence[str], limit: int, encoding: str | None = None, sheet: str | None = None) -> Sheet:
    """Read a table of at most `limit` rows.

    The header is the row that shows the most of the `names`, under any delimiter or on any sheet. Without names, it
    is the first of the widest rows.
    """
    if not is_file(table) and not is_dataframe(table):
        raise TypeError(f"The table must be a pandas DataFrame or the path of a CSV or .xlsx file, not {table!r:.80}.")
    data = Path(table).expanduser().read_bytes() if is_file(table) else b""
    is_workbook = data.startswith(b"PK\3\4") and b"xl/workbook" in data
    if sheet is not None and not is_workbook:
        raise ValueError(f"it is not a workbook, so it has no sheet {sheet!r}.")
    if is_dataframe(table):
        found = _from_dataframe(table.head(limit + 1))
    elif is_workbook:
        found = _from_workbook(data, names, limit, sheet)
    elif data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"SQLite format", b"PAR1", b"\x1f\x8b")):
        raise ValueError("this is not a CSV file or a whole .xlsx workbook. Save the table as one of those.")
    else:
        found = _from_text(decode(data, encoding).rstrip("\x1a"), names, limit)
    if len(found.rows) > limit:
        raise ValueError(f"it has more than {limit:,} rows. Choose the most useful ones.")
    return found


def _from_dataframe(frame: Any) -> Sheet:
    """A missing value is `None`. A named index counts as columns, and a header of several levels is joined."""
    labels = [f"row {label!r}" for label in frame.index]
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    table = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [(where, row) for where, row in zip(labels, table, strict=True) if not all(map(cells.is_blank, row))]
    parts = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    return Sheet(["_".join(filter(None, map(str, name))) for name in parts], rows)


def _from_text(text: str, names: Sequence[str], limit: int) -> Sheet:
    if not text.strip():
        raise ValueError("the file is empty.")
    headers = {delimiter: _find_header(_split(text, delimiter, strict=False), names) for delimiter in ",;\t|"}
    if max(headers.values())[0] < 2:  # a title may list the names between spaces too
        headers[" "] = _find_header(_split(text, " ", strict=False), names)
    delimiter = max(headers, key=lambda candidate: headers[candidate][0])
    if not headers[delimiter][0]:
        raise ValueError(
            f"no row is a header with columns such as {names[:3]}, separated by , ; | tabs or spaces. {ENCODING_ADVICE}"
        )
    return _sorted_out(_split(text, delimiter, strict=True), headers[delimiter][1], limit)._replace(delimiter=delimiter)


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines: Iterable[str] = io.StringIO(text, newline="")
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        lines = (re.sub(r"^# ?| (?=[(\[]\D)", "", " ".join(line.split())) + "\n" for line in lines)
    reader, count = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    try:
        for row in reader:
            yield row
            count += 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {count} is not valid CSV; check its quotation marks ({error}).") from None


def _from_workbook(data: bytes, names: Sequence[str], limit: int, chosen: str | None) -> Sheet:
    load: Callable[..., Any] = _checks.require("openpyxl", "xlsx").load_workbook
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read here
            books = [load(io.BytesIO(data), read_only=True, data_only=values) for values in (True, False)]
            titles = [sheet.title for sheet in books[0].worksheets]
            headers = {title: _find_header(_rows(books, title), names) for title in titles if chosen in (None, title)}
            best = [title for title, (score, _) in headers.items() if score == max(headers.values())[0] > 0]
            if len(best) == 1:
                return _sorted_out(_rows(books, best[0]), headers[best[0]][1], limit)
    except Exception as error:  # the archive, its XML and openpyxl each have errors of their own
        raise ValueError(f"the workbook is damaged ({type(error).__name__}: {error!s:.200}).") from None
    if best:
        raise ValueError(f"the sheets {best[0]!r} and {best[1]!r} both hold such a table. Give sheet= (--sheet).")
    if not headers:
        raise ValueError(f"the workbook has no sheet {chosen!r}, only {titles!r:.500}.")
    raise ValueError(f"no row of the sheets {list(headers)!r:.500} is a header with columns such as {names[:3]}.")


def _rows(books: list[Any], title: str) -> Iterator[list[Any]]:
    """The rows of a sheet, from a workbook's saved values and its formulas."""
    for book in books:
        book[title].reset_dimensions()  # some programs state a wrong size
    return (list(map(_content, *row)) for row in zip(*(book[title].rows for book in books), strict=True))


def _content(shown: Any, typed: Any) -> Any:
    if shown.value is None:
        return _Uncalculated() if typed.data_type == "f" and shown.data_type == "n" else None
    if isinstance(shown.value, str):
        return cells.unescape_controls(shown.value)
    # The sheet shows 6.9% and holds 0.069, so the user has the same two readings as in a CSV file.
    if shown.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", shown.number_format or ""):
        return f"{100 * shown.value:.15g}%"
    return shown.value


def _find_header(rows: Iterable[list[Any]], names: Sequence[str]) -> tuple[int, int]:
    """How many of the names the best row shows, and its number. Of equals, the first with least else wins."""
    wanted, ranks = set(map(cells.key, names)), [(0, 0, 0)]
    for number, row in enumerate(itertools.islice(rows, _HEAD_ROWS), 1):
        texts = [text for text in _as_header(row) if text.strip()]
        ranks.append((len(wanted.intersection(map(cells.key, texts))) if wanted else len(texts), -len(texts), -number))
    return max(ranks)[0], -max(ranks)[2]


def _sorted_out(rows: Iterator[list[Any]], header_number: int, limit: int) -> Sheet:
    """The rows above the header, the header, and the data, less any repeat of the header in files that were joined."""
    placed = ((f"row {number}", row) for number, row in enumerate(rows, 1))
    *above, (_, first) = itertools.islice(placed, header_number)
    header = _as_header(first)
    filled = (pair for pair in placed if not all(map(cells.is_blank, pair[1])))
    data = (pair for pair in filled if _as_header(pair[1][:1]) != header[:1] or _as_header(pair[1]) != header)
    return Sheet(header, list(itertools.islice(data, limit + 1)), above)


def _as_header(row: list[Any]) -> list[str]:
    names = ["" if cell is None else cells.unescape(str(cell)) for cell in row]
    return [re.sub(r"^\ufeff?(#\s+)?", "", name) for name in names[:1]] + names[1:]  # NumPy comments its header out
