"""The records of a JSON or Parquet file."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from quip_torch.language.data import files

MAX_ROWS = 2_000_000  # Of a Parquet file, where a few bytes can stand for any number.
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")

T = TypeVar("T")
Record = dict[str, Any]
Placed = tuple[str, Any]  # Where a record is, such as "line 3", and the record.


def parse_each(path: Path, records: Iterable[Placed], parse: Callable[[Record], T]) -> list[T]:
    """`parse` of each record. What it raises is given the record's place."""
    parsed = []
    for place, record in records:
        where = f"quip: {path}, {place}"
        try:
            if not isinstance(record, dict):
                raise ValueError(f"a record must be an object, got {shown(record)}")
            parsed.append(parse(record))
        except KeyError as error:
            raise ValueError(
                f'{where}: no field "{error.args[0]}"; the record has {json.dumps([*record]):.200}'
            ) from error
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"{where}: {error}") from error
    if not parsed:
        raise files.refusal(path, "has no records")
    return parsed


def shown(value: Any) -> str:
    return f"{json.dumps(value, default=repr):.40}"


def is_json(path: Path, text: str) -> bool:
    """A pipe has no suffix, so the text's beginning counts too."""
    opening = r'\s*(\{\s*".*\}[ \t]*(\n|$)|\[\s*\{\s*"[^"\n]*"\s*:|\{\s*\n\s*"[^"\n]*"\s*:)'
    return files.suffix_of(path) in JSON_SUFFIXES or re.match(opening, text) is not None


def of_json(path: Path, text: str, fields: Sequence[str] = ()) -> Iterator[Placed]:
    """Those of JSON Lines, or of one document. A bare string is a record with the first field."""
    values = _values(path, text)
    items = _items(values[0][1], fields) if len(values) == 1 else None
    if items is None:
        for line, value in values:
            if not isinstance(value, dict):
                raise ValueError(
                    f"quip: {path}, line {line}: JSON Lines has one object a line, "
                    f"got {shown(value)}"
                )
            yield f"line {line}", value
        return
    for number, item in enumerate(items, start=1):
        yield f"record {number}", {fields[0]: item} if fields and isinstance(item, str) else item


def _values(path: Path, text: str) -> list[tuple[int, Any]]:
    """Each with its first line. One may span several, as when a tool has indented it."""
    decoder = json.JSONDecoder()
    values: list[tuple[int, Any]] = []
    gap = re.compile(r"[\s\ufeff]*")  # Files joined by cat keep their marks.
    line, start, end = 1, 0, 0
    while (space := gap.match(text, end)) and space.end() < len(text):
        line, start = line + text.count("\n", start, space.end()), space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            is_array = text[start] == "[" and not values
            rule = (
                "a JSON array must be well formed"
                if is_array
                else "JSON Lines has one object a line"
            )
            raise ValueError(
                f"quip: {path}, line {error.lineno}: {rule}; {error.msg}: column {error.colno}"
            ) from error
        except (ValueError, RecursionError) as error:
            raise ValueError(f"quip: {path}, line {line}: {error}") from error
        values.append((line, value))
    return values


def _items(document: Any, fields: Sequence[str]) -> list[Any] | None:
    """The records that a document lists, or None if it is a record itself."""
    if isinstance(document, list):
        return document
    if not isinstance(document, dict) or not fields:
        return None
    if (field := next((name for name in fields if name in document), None)) is None:
        lists = [each for each in document.values() if isinstance(each, list) and each]
        wrapped = [each for each in lists if isinstance(each[0], dict)]
        return wrapped[0] if len(wrapped) == 1 else None
    # A table by columns. pandas writes a column as an object, by the rows' numbers.
    column = document[field]
    if isinstance(column, dict) and all(map(str.isdecimal, column)):
        column = list(column.values())
    is_column = isinstance(column, list) and not any(isinstance(each, dict) for each in column)
    return [{field: each} for each in column] if is_column else None


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def of_parquet(path: Path, data: bytes, fields: Sequence[str] = ()) -> Iterator[Placed]:
    """Only the first of `fields` that the file has is read, or without any, every column."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError as error:
        raise ImportError(
            f"quip: the Parquet file {path} needs pyarrow; install it with: pip install pyarrow"
        ) from error
    try:
        outline = parquet.ParquetFile(pyarrow.BufferReader(data))
        names = outline.schema_arrow.names
        columns = [name for name in fields if name in names][:1] if fields else names
        if not columns:
            raise files.refusal(
                path, f'has no column "{fields[0]}"; it has {json.dumps(names):.200}'
            )
        leaves = _checked_leaves(path, outline.metadata, columns)
        # As dictionaries, a value that many rows repeat is held once.
        file = parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=leaves)
        number = size = 0
        for batch in file.iter_batches(1024, columns=columns, use_threads=False):
            for row in batch.to_struct_array():
                record = row.as_py()
                number, size = number + 1, size + sum(len(str(each)) for each in record.values())
                if size > files.MAX_BYTES:
                    raise files.too_large(path)
                yield f"row {number}", record
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise files.refusal(path, f"is a damaged Parquet file: {error}") from error


def _checked_leaves(path: Path, metadata: Any, columns: list[str]) -> list[str]:
    """The stored parts of these columns, whose sizes are known before they are unpacked."""
    chunks = [
        chunk
        for group in map(metadata.row_group, range(metadata.num_row_groups))
        for chunk in map(group.column, range(group.num_columns))
        if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in columns)
    ]
    if metadata.num_rows > MAX_ROWS:
        raise files.refusal(path, f"has over {MAX_ROWS:,} rows; pass a part of it")
    if sum(max(each.total_uncompressed_size, each.num_values) for each in chunks) > files.MAX_BYTES:
        raise files.too_large(path)
    return sorted({chunk.path_in_schema for chunk in chunks})
