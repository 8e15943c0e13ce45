"""One column of a CSV or TSV file. DuckDB finds the dialect and reads the rows."""

import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path

from quip_torch.language.data import database, files

SUFFIXES = {".csv": None, ".tsv": "\t", ".tab": "\t", ".psv": "|"}  # And the delimiter they name.
MOST_TITLE_ROWS = 20

_ONE_COLUMN = "\x1f"  # A delimiter that no text has.
# Left to itself, DuckDB drops rows that look like titles or comments.
_EVERY_ROW = f"""getvariable('file'), header = false, skip = 0, comment = '', all_varchar = true,
    hive_partitioning = false, buffer_size = {2 * files.MAX_BYTES}"""


def is_table(path: Path, text: str, field: str) -> bool:
    """A pipe has no suffix, and a spreadsheet's may be .txt, so a header counts too."""
    if files.suffix_of(path) in SUFFIXES or field.isdecimal():
        return True
    title, header = _header(text, field)
    has_header = re.search(r"[,;\t|]", header) and not re.search(r"[,;|] ", header)  # Not prose.
    if not has_header and field == files.DEFAULT_FIELD:
        return False
    if (has_header and not title.strip()) or _delimiter(path, text[len(title) :]):
        return True
    note = f'reading {path} as plain text: it is no table of even rows with a column "{field}"'
    warnings.warn(f"quip: {note}", stacklevel=1)
    return False


def column(path: Path, text: str, field: str) -> list[str]:
    """The texts under the heading `field`. A number counts the columns of a file with no header."""
    text = re.sub(r"\Asep=.\n", "\n", text)  # Excel's line that names the delimiter.
    first = text.lstrip("\n").partition("\n")[0]
    title, header = ("", first) if field.isdecimal() else _header(text, field)
    body, delimiter = text[len(title) :].lstrip("\n"), None
    if field.isdecimal():  # Punctuation, which a space follows, would pass for a delimiter.
        bare = re.sub("[,;] ", " ", body)
        delimiter = SUFFIXES.get(files.suffix_of(path)) or _delimiter(path, bare)
    delimiter = delimiter or _delimiter(path, header) or _ONE_COLUMN
    rows = _rows(path, body, delimiter, 1 + text.count("\n") - body.count("\n")) if header else []
    names = _headings(rows[0]) if rows else []
    is_numbered = [*filter(None, names)] == [*map(str, range(sum(map(bool, names))))]  # By pandas.
    if field.isdecimal() and 0 < int(field) <= len(names) and not is_numbered:
        return [cell for row in rows if (cell := row[int(field) - 1])]
    found = [n for n, name in enumerate(names) if name == field.strip().casefold()]
    found = [n for n in found if rows[0][n] == field] or found
    if len(found) != 1:
        raise files.refusal(
            path,
            f'must have one column "{field}", got {len(found)}; its first line is {first!r:.200}; '
            "name a column with --field, or give its number if there is no header",
        )
    # In a column such as "type", the field's name is a value, and its row is no header.
    above = title[:-1].rpartition("\n")[2]
    if sum(bool(cell.strip()) for cell in above.split(delimiter)) >= max(2, sum(map(bool, names))):
        fault = f'must have "{field}" in its header, got it under the full row {above!r:.200}'
        raise files.refusal(path, f"{fault}; name a column with --field, or remove that row")
    # Files joined by cat repeat the header.
    return [row[found[0]] for row in rows if row[found[0]] and _headings(row) != names]


def _headings(row: list[str]) -> list[str]:
    return [cell.strip('\ufeff"').casefold() for cell in row]


def _header(text: str, field: str) -> tuple[str, str]:
    """The text above the first line that has `field` as a cell, and that line."""
    cell = re.compile(rf'(^|[,;\t|]) *"?{re.escape(field.strip())}"? *($|[,;\t|])', re.IGNORECASE)
    for line in islice(re.finditer(r"[^\n]+", text), MOST_TITLE_ROWS + 1):
        if cell.search(line[0][:100_000]) and text.count('"', 0, line.start()) % 2 == 0:
            return text[: line.start()], line[0]
    return "", ""


def _delimiter(path: Path, text: str) -> str | None:
    """The one that gives all rows the same two or more cells."""
    from duckdb import InvalidInputException

    with database.holding(path, text.encode(), "a table") as run, suppress(InvalidInputException):
        for (found,) in run(
            f"SELECT Delimiter FROM sniff_csv({_EVERY_ROW}) WHERE len(Columns) > 1"
        ):
            return str(found)
    return None


def _rows(path: Path, text: str, delimiter: str, first_line: int) -> list[list[str]]:
    with database.holding(path, text.encode(), "a table") as run:
        query = f"""SELECT Quote, Escape, len(Columns)
            FROM sniff_csv({_EVERY_ROW}, delim = ?, ignore_errors = true, sample_size = -1)"""
        quote, escape, width = run(query, delimiter)[0]
    # Many TSV files, such as GLUE's, never quote. In CSV an open quote is damage.
    quote = '"' if quote == '"' or delimiter in ",;|" else ""
    if escape == "\\":  # DuckDB would drop the other backslashes too.
        text = re.sub(r'\\(["\\])', lambda pair: '""' if pair[1] == '"' else "\\", text)
    with database.holding(path, data := text.encode(), "a table") as run:
        query = f"""FROM read_csv({_EVERY_ROW}, auto_detect = false, store_rejects = true,
            delim = $1, quote = $2, escape = $2, columns = $3)"""
        rows = run(query, delimiter, quote, {f"c{n}": "VARCHAR" for n in range(width)})
        query = r"""SELECT line_byte_position, csv_line, error_message FROM reject_errors
            WHERE regexp_matches(csv_line, '\S') ORDER BY 1 LIMIT 1"""
        for position, row, cause in run(query):
            # DuckDB's count of lines leaves out those within a cell.
            line = first_line + data[: -len(data[position - 1 :].lstrip())].count(b"\n")
            rule = f"a row must have the first row's {width} cells, and close its quotes"
            raise ValueError(f"quip: {path}, line {line}: {rule}, got {row.strip()!r:.60}: {cause}")
    return [[(cell or "").strip() for cell in row] for row in rows]
