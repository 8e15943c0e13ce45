"""The texts and conversations in a file of any format."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from quip_torch.language.data import files, records, tables
from quip_torch.language.data.records import Record

Chat = list[dict[str, str]]  # Each turn's role and content.

_CHAT_FIELDS = ("messages", "conversations", "conversation")
_ROLES = {"human": "user", "gpt": "assistant"}  # ShareGPT's names.


def read(path: Path, field: str) -> list[str | Chat]:
    """A plain text is one document. Other files have one for each record."""
    fields = (field, *_CHAT_FIELDS) if field == files.DEFAULT_FIELD else (field,)
    parse = partial(_document, fields)
    data = files.read_bytes(path)
    if records.is_parquet(data):
        found = records.parse_each(path, records.of_parquet(path, data, fields), parse)
    elif records.is_json(path, text := files.decode(path, data)):
        found = records.parse_each(path, records.of_json(path, text, fields), parse)
    elif tables.is_table(path, text := files.composed(text), field):
        found = [*tables.column(path, text, field)]
    else:
        return [text]
    if not any(found):
        raise files.refusal(path, f'has no text under "{field}"')
    return [document for document in found if document is not None]


def string_field(record: Record, name: str) -> str:
    value = record[name]
    if not isinstance(value, str):
        raise ValueError(f'"{name}" must be a string, got {records.shown(value)}')
    value.encode()  # JSON can spell half of a surrogate pair, which no tokenizer takes.
    return files.composed(value)


def _document(fields: tuple[str, ...], record: Record) -> str | Chat | None:
    """A null is an empty cell."""
    present = [name for name in fields if name in record] or fields
    field = next((name for name in present if record[name] is not None), None)
    if field is None:
        return None
    if isinstance(value := record[field], list) and all(isinstance(turn, dict) for turn in value):
        return [_turn(turn) for turn in value]
    return string_field(record, field)


def _turn(turn: Record) -> dict[str, str]:
    """Its text, then a line of JSON for each call of a tool, which any template can write."""
    role, content = ("from", "value") if "from" in turn else ("role", "content")
    calls = _listed(turn.get("tool_calls") or turn.get("function_call"))
    if role not in turn or (content not in turn and not calls):
        raise ValueError(
            'a turn of a chat must have "role" and "content", or "from" and "value", '
            f"got {records.shown([*turn])}"
        )
    parts = [p.get("text") if isinstance(p, dict) else p for p in _listed(turn.get(content))]
    for call in calls:
        named = call.get("function") or call if isinstance(call, dict) else call
        parts.append(named if isinstance(named, str) else json.dumps(named, ensure_ascii=False))
    lines = [string_field({content: part}, content) for part in parts if part]  # Not the images.
    name = string_field(turn, role).strip().lower()
    return {"role": _ROLES.get(name, name), "content": "\n".join(lines)}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
