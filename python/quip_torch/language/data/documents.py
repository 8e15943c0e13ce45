"""The texts and conversations in a file of any format."""

from functools import partial
from pathlib import Path
from typing import Any

from quip_torch.language.data import files, records, tables
from quip_torch.language.data.records import Record

Chat = list[dict[str, str]]  # Each turn's role and content.

DEFAULT_FIELD = "text"
_CHAT_FIELDS = ("messages", "conversations", "conversation")
_ROLES = {"human": "user", "gpt": "assistant"}  # ShareGPT's names.


def read(path: Path, field: str) -> list[str | Chat]:
    """A plain text is one document. Other files have one for each record."""
    fields = (field, *_CHAT_FIELDS) if field == DEFAULT_FIELD else (field,)
    parse = partial(_document, fields)
    data = files.read_bytes(path)
    if records.is_parquet(data):
        return records.parse_each(path, records.of_parquet(path, data, fields), parse)
    text = files.decode(path, data)
    if records.is_json(path, text):
        return records.parse_each(path, records.of_json(path, text, fields), parse)
    text = files.composed(text)
    return [*tables.column(path, text, field)] if tables.is_table(path, text, field) else [text]


def string_field(record: Record, name: str) -> str:
    value = record[name]
    if not isinstance(value, str):
        raise ValueError(f'"{name}" must be a string, got {records.shown(value)}')
    value.encode()  # JSON can spell half of a surrogate pair, which no tokenizer takes.
    return files.composed(value)


def _document(fields: tuple[str, ...], record: Record) -> str | Chat:
    field = next((name for name in fields if name in record), fields[0])
    value = record[field]
    if isinstance(value, list) and all(isinstance(turn, dict) for turn in value):
        return [_turn(turn) for turn in value]
    return string_field(record, field)


def _turn(turn: Record) -> dict[str, str]:
    role, content = ("from", "value") if "from" in turn else ("role", "content")
    if role not in turn or (content not in turn and "tool_calls" not in turn):
        raise ValueError(
            'a turn of a chat must have "role" and "content", or "from" and "value", '
            f"got {records.shown([*turn])}"
        )
    parts: Any = turn.get(content) or ""  # A call of a tool has none.
    if isinstance(parts, list):  # Some may be images.
        texts = [part for part in parts if isinstance(part, dict) and part.get("text")]
        parts = "\n".join(string_field(part, "text") for part in texts)
    name = string_field(turn, role).strip().lower()
    return {"role": _ROLES.get(name, name), "content": string_field({content: parts}, content)}
