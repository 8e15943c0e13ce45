"""One column of a CSV or TSV file, in the dialects that programs and spreadsheets write."""

import csv
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from quip_torch.language.data import files

SUFFIXES = {".csv": ",;\t|", ".tsv": "\t,;|", ".tab": "\t,;|", ".psv": "|,;\t"}  # And delimiters.
MOST_TITLE_ROWS = 20

Row = tuple[int, list[str]]  # Its first line, and its cells.
Dialect = dict[str, Any]


def is_table(path: Path, text: str, field: str) -> bool:
    """A pipe has no suffix, and a spreadsheet's may be .txt, so a header counts too."""
    if files.suffix_of(path) in SUFFIXES or field.isdecimal():
        return True
    first = text.lstrip()[:2000].partition("\n")[0]
    # Prose has a space after a comma.
    cells = re.split(r"[,;\t|]", first)
    is_row = len(cells) > 1 and not any(cell.startswith(" ") for cell in cells)
    return is_row and _index(cells, field) is not None


def column(path: Path, text: str, field: str) -> list[str]:
    """The texts under the heading `field`. A number counts the columns of a file with no header."""
    delimiters = SUFFIXES.get(files.suffix_of(path), "\t,;|")
    if stated := re.match(r"sep=(.)\n", text):  # Excel's way to name the delimiter.
        delimiters, text = stated[1], text[stated.end() - 1 :]
    with _long_cells():
        faults = []
        for dialect, header, index in _candidates(text, delimiters, field):
            try:
                cells = [cell for cell in _cells(_rows(text, dialect), header, index) if cell]
            except ValueError as error:
                faults.append(error)
                continue
            if not cells:
                raise files.refusal(path, f'has no text in its column "{field}"')
            return cells
    if faults:
        raise ValueError(f"quip: {path}, {faults[0]}") from faults[0]
    first = text.lstrip().partition("\n")[0]
    raise files.refusal(
        path,
        f'has no column "{field}"; its first line is {json.dumps(first):.200}; name a column with '
        "--field, or give its number if there is no header",
    )


@contextmanager
def _long_cells() -> Iterator[None]:
    usual = csv.field_size_limit(files.MAX_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _candidates(text: str, delimiters: str, field: str) -> list[tuple[Dialect, Row, int]]:
    """The dialects in which the file has the column, likeliest first, with the header and index."""
    found = []
    for dialect in (each for delimiter in delimiters for each in _dialects(text, delimiter)):
        with suppress(ValueError):
            for count, (line, cells) in enumerate(
                islice(_rows(text, dialect), MOST_TITLE_ROWS + 1)
            ):
                if count == 0 and _is_position(field, cells):
                    found.append((dialect, (0, [""] * len(cells)), int(field) - 1))
                    break
                if (index := _index(cells, field)) is not None:
                    found.append((dialect, (line, cells), index))
                    break
    # Under a wrong delimiter a header is one cell, and under a title it is found late.
    widest = max((len(header[1]) for _, header, _ in found), default=0)
    return [each for each in found if len(each[1][1]) > 1 or widest == 1]


def _is_position(field: str, first: list[str]) -> bool:
    """A cell with that number is a label or an id, unless pandas has numbered the columns."""
    names = [name for name in map(_heading, first) if name]
    is_numbered = names == [*map(str, range(len(names)))]
    return field.isdecimal() and 0 < int(field) <= len(first) and not is_numbered


def _dialects(text: str, delimiter: str) -> list[Dialect]:
    quoted: Dialect = {"delimiter": delimiter, "strict": True, "skipinitialspace": True}
    dialects = [quoted, quoted | {"escapechar": "\\"}] if '\\"' in text else [quoted]
    if delimiter != "\t":
        return dialects
    # Many data sets, such as GLUE's, never quote. A line that opens with a quotation mark would
    # then swallow the next ones, each of which has all its tabs.
    bare = {"delimiter": delimiter, "quoting": csv.QUOTE_NONE}
    tabs = {line.count("\t") for line in text.split("\n") if line.strip()}
    is_open = re.search(r'(^|\t)"[^"\n]*\t[^"]*\n|(^|\t)"[^"\n]*\n', text, re.MULTILINE)
    return [bare] if is_open and len(tabs) == 1 and tabs != {0} else [*dialects, bare]


def _rows(text: str, dialect: Dialect) -> Iterator[Row]:
    """Those that are not blank."""
    reader, line = csv.reader(io.StringIO(text), **dialect), 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quoted cell must end with its quote; {error}") from error


def _heading(cell: str) -> str:
    return cell.strip().lstrip("\ufeff").strip('"').casefold()


def _index(cells: list[str], field: str) -> int | None:
    if field in cells:
        return cells.index(field)
    headings = [*map(_heading, cells)]
    return headings.index(_heading(field)) if _heading(field) in headings else None


def _cells(rows: Iterator[Row], header: Row, index: int) -> Iterator[str]:
    first, names = header
    if names[index] and names.count(names[index]) > 1:
        raise ValueError(f'line {first}: the column "{names[index]}" must appear once, got several')
    headings = [*map(_heading, names)]
    least = index + 1 if first else len(names)
    above: list[Row] = []
    for line, cells in rows:
        if line < first:
            above.append((line, cells))
        elif line == first:
            _require_only_titles(above, header, names[index])
        # Files joined by cat repeat the header.
        elif len(cells) != len(names) or [*map(_heading, cells)] != headings:
            if len(cells) < least or any(map(str.strip, cells[len(names) :])):
                raise ValueError(
                    f"line {line}: a row must have the {'header' if first else 'first row'}'s "
                    f"{len(names)} cells, got {len(cells)}; a cell that holds the delimiter needs "
                    "quotes"
                )
            yield cells[index].strip()


def _require_only_titles(above: list[Row], header: Row, name: str) -> None:
    """In a column such as "type", the field's name is a value, and its row is no header."""

    def filled(cells: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in cells)

    below = header[0]
    for line, cells in reversed(above):
        if line + sum(cell.count("\n") for cell in cells) + 1 < below:  # A blank row ends a title.
            return
        if filled(cells) >= max(2, filled(header[1])):
            raise ValueError(
                f'line {header[0]}: "{name}" must be in the header, got it under the full row '
                f"{json.dumps(above[0][1]):.200}; name a column with --field, or remove the rows "
                "above the header"
            )
        below = line
