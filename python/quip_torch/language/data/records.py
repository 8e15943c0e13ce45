"""The records of a JSON or Parquet file."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from quip_torch.language.data import database, files

MAX_ROWS = 2_000_000  # Of a Parquet file, where a few bytes can stand for any number.
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")

_STRING = r'"[^"\\\n]*(\\.[^"\\\n]*){0,100000}"'
_JSON_OPENING = re.compile(
    rf'\s*(\{{\s*".*\}}[ \t]*(\n|$)|(\[\s*\{{|\{{[ \t]*\n)\s*{_STRING}\s*:'
    rf'|\[\s*{_STRING}\s*(,\s*"|\]\s*$))'
)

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
    return files.suffix_of(path) in JSON_SUFFIXES or _JSON_OPENING.match(text) is not None


def of_json(path: Path, text: str, fields: Sequence[str] = ()) -> Iterator[Placed]:
    """Each value in the file, or each item of an array. A string in one is the first field."""
    # The standard library's parser gives a fault's line, where DuckDB's gives a byte.
    decoder = json.JSONDecoder()
    gap = re.compile(r"[\s\ufeff]*")  # Files joined by cat keep their marks.
    line, start, end = 1, 0, 0
    while (space := gap.match(text, end)) and space.end() < len(text):
        is_first = end == 0
        line, start = line + text.count("\n", start, space.end()), space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", line)
            raise ValueError(f"quip: {path}, line {line}: JSON must be valid; {error}") from error
        if is_first and fields and isinstance(value, dict) and not text[end:].strip():
            value = _unwrapped(value, fields)
        if not (is_first and isinstance(value, list)):
            yield f"line {line}", value
            continue
        for number, item in enumerate(value, start=1):
            is_bare = fields and isinstance(item, str | list | None)
            yield f"record {number}", {fields[0]: item} if is_bare else item


def _unwrapped(whole: Record, fields: Sequence[str]) -> Any:
    """A file's one object may hold the field as a column, or one array of records."""
    for column in (whole[name] for name in fields if name in whole):
        if isinstance(column, dict) and all(map(str.isdecimal, column)):  # As pandas saves it.
            return [*column.values()]
        return column if isinstance(column, list) and not _has_objects(column) else whole
    arrays = [*filter(_has_objects, whole.values())]
    return arrays[0] if len(arrays) == 1 else whole


def _has_objects(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(each, dict) for each in value)


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def of_parquet(path: Path, data: bytes, fields: Sequence[str] = ()) -> Iterator[Placed]:
    """Only the columns among `fields` are read, or without any, every column."""
    table = "read_parquet(getvariable('file'), hive_partitioning = false)"
    with database.holding(path, data, "Parquet") as run:
        names = [name for name, *_ in run(f"DESCRIBE FROM {table}")]
        # By position, so that no name becomes SQL.
        columns = {name: f"#{n}" for n, name in enumerate(names, 1) if name in (fields or names)}
        if not columns:
            listed = json.dumps(names)
            raise files.refusal(path, f'has no column "{fields[0]}"; it has {listed:.200}')
        if run(f"SELECT count(*) FROM {table}")[0][0] > MAX_ROWS:
            raise files.refusal(path, f"has over {MAX_ROWS:,} rows; pass a part of it")
        size = " + ".join(f"coalesce(strlen({each}::VARCHAR), 0)" for each in columns.values())
        sums = f"SELECT sum({size}) OVER (ROWS UNBOUNDED PRECEDING) AS size FROM {table}"
        if run(f"FROM ({sums}) WHERE size > ? LIMIT 1", files.MAX_BYTES):  # Stops at the limit.
            raise files.too_large(path)
        rows = run(f"SELECT {', '.join(columns.values())} FROM {table}")
    for number, row in enumerate(rows, start=1):
        yield f"row {number}", dict(zip(columns, row, strict=True))
